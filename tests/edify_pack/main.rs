//! `edify pack`, as its users meet it.
#![cfg(feature = "host")]

mod folders;
mod images;
mod patches;
mod properties;
mod signing;
mod supers;
#[path = "../support/mod.rs"]
mod support;
mod zips;

use edify::device::Linux;
use edify::package::{Package, SCRIPT_ENTRY};
use support::model::{Disk, PACKAGE};
use support::workshop::Workshop;

impl Workshop {
    /// With a package folder named `p`.
    fn with_script(script: &str) -> Self {
        let workshop = Self::new();
        workshop.write(&format!("p/{SCRIPT_ENTRY}"), script);
        workshop
    }

    /// Makes `out.zip`, and opens it.
    #[track_caller]
    fn pack(&self, arguments: &str) -> Package {
        self.edify(&format!("pack --out out.zip {arguments}"))
            .succeeded();
        Package::open(&Linux, &self.path("out.zip")).unwrap()
    }

    /// A device that has `out.zip` ready to install.
    fn device(&self) -> Disk {
        Disk::default().with_file(PACKAGE, self.read("out.zip"))
    }
}

fn entry(package: &Package, name: &str) -> Vec<u8> {
    let entry = package.entry(name.as_bytes()).unwrap();
    package.read(entry, u64::MAX).unwrap()
}

fn text(package: &Package, name: &str) -> String {
    String::from_utf8(entry(package, name)).unwrap()
}
