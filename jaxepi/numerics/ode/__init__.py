"""Initial value problems of flows and maps: steppers, events, sensitivities and the quadrature of a payoff."""
