def choose_start(*a):
    pass
