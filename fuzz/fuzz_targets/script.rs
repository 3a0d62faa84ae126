#![no_main]

use edify::script::Script;
use edify_fuzz::package::Zip;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    match Script::parse(data) {
        Ok(_) => _ = edify_fuzz::install(&Zip::script(data).stored("a", "data").bytes()),
        Err(rejected) => {
            for error in &rejected.errors {
                error.report(&rejected.source);
            }
        }
    }
});
