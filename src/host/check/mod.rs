//! `edify check`: what is wrong with a script, a zip or a package folder.

pub(super) mod program;
