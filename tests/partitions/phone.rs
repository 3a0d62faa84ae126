//! Short ways to set up the model of a phone, and to look at it.

use edify::device::{Kind, System};

use crate::support::model::{Model, Operation};

impl Model {
    pub fn blank() -> Self {
        Self::new(Default::default())
    }

    pub fn put(&self, path: &str, contents: impl AsRef<[u8]>) {
        let is_device = path.starts_with("/dev/");
        let kind = if is_device {
            Kind::BlockDevice
        } else {
            Kind::File
        };
        self.edit(|disk| _ = disk.put(path, kind, contents.as_ref()));
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        (self as &dyn System).read(path, usize::MAX).unwrap()
    }

    pub fn mapped(&self) -> Vec<String> {
        self.edit(|disk| disk.mapper.mappings.keys().cloned().collect())
    }

    pub fn writes(&self) -> usize {
        self.count(Operation::Write)
    }

    /// The same phone, with its counts back at zero.
    pub fn recounted(&self) -> Self {
        Self::new(self.disk())
    }
}
