from nlceq_hpc.model.expressions import apply, constant, variable

X, Y = variable("x"), variable("y")


def random_expression(generator, depth):
    """An expression of every kind of operation, finite wherever X and Y are."""
    if not depth:
        return [X, Y, constant(generator.uniform(0.5, 2))][generator.integers(3)]
    a, b = random_expression(generator, depth - 1), random_expression(generator, depth - 1)
    positive, bounded = 0.5 + a * a, apply("tanh", b)
    choices = [
        *(a + b, a - b, a * b, b / positive, -a, abs(a), a**3, positive**-2, positive**-0.5),
        *(
            positive**bounded,
            apply("exp", bounded),
            apply("log", positive),
            apply("sqrt", positive),
        ),
        *(apply(op, a) for op in ("sin", "cos", "atan", "erfc")),
        *(apply("max", a, b), apply("min", a, b), apply("select", X - Y, a, b)),
    ]
    return choices[generator.integers(len(choices))]
