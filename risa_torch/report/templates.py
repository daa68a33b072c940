"""What the HTML pages share: their template engine, which also finds the common head and style."""

import jinja2


def template_environment(*packages: str) -> jinja2.Environment:
    """For the report's templates, and those of any further ``packages``. All text is escaped."""
    loaders = [jinja2.PackageLoader(package, "") for package in (*packages, "risa_torch.report")]
    return jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
