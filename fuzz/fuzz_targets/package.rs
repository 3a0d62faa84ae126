#![no_main]

use edify::package::Package;
use edify_fuzz::model::{Disk, Model, PACKAGE};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let model = Model::new(Disk::default().with_file(PACKAGE, data));
    if let Ok(package) = Package::open(&model, PACKAGE.as_ref()) {
        let _ = package.script_entry();
        for entry in package.entries() {
            if let Ok(contents) = package.read(entry, 1 << 20) {
                assert_eq!(contents.len() as u64, entry.size);
            }
        }
    }
});
