"""What `evans` and `dial` share: the logit of the choices, and closed-form sensitivities."""
