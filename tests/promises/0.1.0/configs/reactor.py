def equations(x, u, p, dx):
    dx[0] = (p[0] * u - x[0] ** 2) / p[1]
    return x[0]
