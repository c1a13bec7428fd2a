"""The lines for Django's settings.py. KEYS is where the Secret django-keys is mounted."""

import os
from pathlib import Path

_keys = Path(os.environ["KEYS"], "django.keys").read_text(encoding="utf-8")
SECRET_KEY, *SECRET_KEY_FALLBACKS = _keys.splitlines()
