"""The one logger, through which jaxepi warns and informs."""

import logging

log = logging.getLogger("jaxepi")
