//! Android's own formats, which a static binary has no system library for.
