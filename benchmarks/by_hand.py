"""The characteristics of the paper's two models, derived by hand, to compare with `jax.jacfwd`.

Each function returns the rates, the trace of their Jacobian J, the trace's gradient, and J^T p for
a score p. `xp` is `math` or `jax.numpy`. Flight is away from the vertical, with no bank.
"""

MARS_FIT = (-4.343, -9.204e-5, -1.936e-11, -7.507e-15, 4.195e-20)


def mars_log_density(h):
    """The logarithm and its slope, below 130 km."""
    c0, c1, c2, c3, c4 = MARS_FIT
    return c0 + h * (c1 + h * (c2 + h * (c3 + h * c4))), c1 + h * (
        2 * c2 + h * (3 * c3 + h * 4 * c4)
    )


def three_states(xp, model, s, p):
    """A ballistic entry in an exponential atmosphere."""
    h, v, beta = s["altitude"], s["speed"], s["ballistic_coefficient"]
    S, C = xp.sin(s["flight_path_angle"]), xp.cos(s["flight_path_angle"])
    r, k = model.planet.radius + h, -1 / model.atmosphere.scale_height
    g, D = model.planet.mu / r**2, 0.5 * model.atmosphere.surface_density * xp.exp(k * h) / beta
    turn, turn_h, turn_v = v / r - g / v, (2 * g / v - v / r) / r, 1 / r + g / v**2
    ph, pv, pg = p["altitude"], p["speed"], p["flight_path_angle"]
    rates = {"altitude": v * S, "speed": -D * v**2 - g * S, "flight_path_angle": turn * C}
    gradient = {
        "altitude": -2 * D * k * v - S * turn_h,
        "speed": -2 * D - S * turn_v,
        "flight_path_angle": -C * turn,
        "ballistic_coefficient": 2 * D * v / beta,
    }
    pulled = {
        "altitude": pv * (2 * g * S / r - D * k * v**2) + pg * C * turn_h,
        "speed": ph * S - 2 * pv * D * v + pg * C * turn_v,
        "flight_path_angle": (ph * v - pv * g) * C - pg * S * turn,
        "ballistic_coefficient": pv * D * v**2 / beta,
    }
    return (
        rates | {"downrange": model.planet.radius / r * v * C},
        -2 * D * v - S * turn,
        gradient,
        pulled,
    )


def six_states(xp, model, s, p):
    """A lifting entry at a rotating Mars with J2.

    S, C and T are the sine, cosine and tangent of the flight-path angle; sl, cl and tl those of the
    latitude; sx and cx those of the heading. U and N are gravity and centrifugal force, up and
    north.
    """
    planet, w = model.planet, model.planet.rotation_rate
    h, v, beta, xi = s["altitude"], s["speed"], s["ballistic_coefficient"], s["density_scale"]
    S, C = xp.sin(s["flight_path_angle"]), xp.cos(s["flight_path_angle"])
    sl, cl = xp.sin(s["latitude"]), xp.cos(s["latitude"])
    sx, cx = xp.sin(s["heading"]), xp.cos(s["heading"])
    r = planet.radius + h
    ir, iv, iC, il = 1 / r, 1 / v, 1 / C, 1 / cl
    T, tl, W = S * iC, sl * il, C + iC
    log_density, k = mars_log_density(h)
    half = 0.5 * xi * xp.exp(log_density)
    D, A, g = half / beta, half * s["lift_area_per_mass"], planet.mu * ir**2
    J = 1.5 * planet.j2 * planet.radius**2 * g * ir**2
    U = J * (3 * sl**2 - 1) - g + w**2 * r * cl**2
    Uh, Ul = (2 * g - 4 * J * (3 * sl**2 - 1)) * ir + w**2 * cl**2, (6 * J - 2 * w**2 * r) * sl * cl
    N = -(2 * J + w**2 * r) * sl * cl
    Nh, Nl = (8 * J * ir - w**2) * sl * cl, -(2 * J + w**2 * r) * (cl**2 - sl**2)
    along, across = U * S + N * C * cx, U * C - N * S * cx
    east, north = v * C * sx * ir * il, v * C * cx * ir
    rates = {
        "altitude": v * S,
        "longitude": east,
        "latitude": north,
        "speed": along - D * v**2,
        "flight_path_angle": A * v + across * iv + v * C * ir + 2 * w * cl * sx,
        "heading": (east + 2 * w) * sl - N * sx * iv * iC - 2 * w * T * cl * cx,
    }
    if p is None:
        return rates
    curve, pull = (C * cx * tl - S) * ir, (U * S + N * cx * W) * iv
    trace = -2 * D * v - pull + v * curve + 2 * w * T * cl * sx
    gradient = {
        "altitude": -2 * D * k * v - (Uh * S + Nh * cx * W) * iv - v * curve * ir,
        "longitude": 0 * v,
        "latitude": -(Ul * S + Nl * cx * W) * iv + north * il**2 - 2 * w * T * sl * sx,
        "speed": -2 * D + pull * iv + curve,
        "flight_path_angle": -(U * C + N * cx * S * T**2) * iv
        - v * ir * (S * cx * tl + C)
        + 2 * w * cl * sx * iC**2,
        "heading": N * sx * W * iv - east * sl + 2 * w * T * cl * cx,
        "ballistic_coefficient": 2 * D * v / beta,
        "density_scale": -2 * D * v / xi,
    }
    ph, po, pl, pv, pg, px = (p[name] for name in rates)
    ground, side = po * east + pl * north + px * east * sl, px * sx * iv * iC
    pulled = {
        "altitude": pv * (Uh * S + Nh * C * cx - D * k * v**2)
        + pg * (A * k * v + (Uh * C - Nh * S * cx) * iv - v * C * ir**2)
        - ground * ir
        - side * Nh,
        "longitude": 0 * v,
        "latitude": po * east * tl
        + pv * (Ul * S + Nl * C * cx)
        + pg * ((Ul * C - Nl * S * cx) * iv - 2 * w * sl * sx)
        + px * (east * il + 2 * w * (cl + T * sl * cx))
        - side * Nl,
        "speed": ph * S
        + (ground + side * N) * iv
        - 2 * pv * D * v
        + pg * (A - across * iv**2 + C * ir),
        "flight_path_angle": ph * v * C
        - T * (ground + side * N)
        + pv * across
        - pg * (along * iv + v * S * ir)
        - 2 * px * w * cl * cx * iC**2,
        "heading": po * north * il
        - pl * east * cl
        - pv * N * C * sx
        + pg * (N * S * sx * iv + 2 * w * cl * cx)
        + px * (north * tl - N * cx * iv * iC + 2 * w * T * cl * sx),
        "ballistic_coefficient": pv * D * v**2 / beta,
        "density_scale": (pg * A - pv * D * v) * v / xi,
    }
    return rates, trace, gradient, pulled


def transport(xp, model, s, score):
    """The rates of the states, of the log density and of the score."""
    equations = six_states if "heading" in s else three_states
    rates, trace, gradient, pulled = equations(xp, model, s, score)
    return rates, -trace, {name: -gradient[name] - pulled[name] for name in score}
