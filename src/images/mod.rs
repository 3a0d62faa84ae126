//! Whole images, in files, on block devices and on raw flash: finding, writing and patching them.

mod cache;
mod error;
pub mod flash;
pub(crate) mod format;
mod location;
mod output;
mod patching;
mod volumes;

pub use cache::{SAVED_COPY, check_room, make_room};
pub use error::{Error, Result};
pub use location::{Location, Name, by_name_link};
#[cfg(feature = "host")]
pub(crate) use output::is_among_devices;
pub use output::{Output, is_device_path, refuse_device_path, write_partition};
pub(crate) use output::{check_fits, is_partition, refuse_empty};
pub use patching::{Patched, Patching, check, release_saved_copy};
pub(crate) use volumes::{locate, mount_of, mounted_on};
