#![no_main]

use edify::android::dynamic::OpList;
use edify::android::labels::FileContexts;
use edify::android::{boot_settings, properties};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = OpList::parse(data).map(|ops| ops.final_sizes());
    let _ = edify::package::BlockMap::parse(data);
    let _ = edify::images::Name::parse(data);
    properties::find_in_file(data, b"a");
    boot_settings::find_in_bootconfig(data, b"a");
    boot_settings::find_in_command_line(data, b"a");
    FileContexts::parse(data)
        .0
        .lookup("/system/bin/sh".as_ref());
});
