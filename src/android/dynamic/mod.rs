//! Dynamic partitions: the metadata on `super`, the op lists that change it, and mapping.

mod allocation;
mod change;
mod decode;
mod edit;
mod encode;
mod error;
mod forecast;
mod mapping;
mod metadata;
mod name;
mod op_list;
mod rerun;
mod store;

pub use allocation::Placement;
pub(crate) use change::Order;
pub use change::update;
pub use error::{Damage, Error, OpProblem, Unfit};
pub(crate) use forecast::Forecast;
pub use mapping::{map, unmap};
pub use metadata::{Device, Extent, Geometry, Group, Metadata, Partition};
pub use name::{DEFAULT_GROUP, Name};
pub use op_list::{Line, Op, OpList};
pub use store::{Location, Super};
