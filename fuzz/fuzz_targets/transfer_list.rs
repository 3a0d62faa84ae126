#![no_main]

use edify::blocks::TransferList;
use edify_fuzz::package::{Zip, blocks, patch, sha1};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // No fuzzer finds a hash, so capital letters stand for those of the device's blocks.
    let expand = |&byte: &u8| match byte {
        b'A' => sha1(blocks("a")).into_bytes(),
        b'B' => sha1(blocks("aa")).into_bytes(),
        b'C' => sha1(blocks("ab")).into_bytes(),
        _ => vec![byte],
    };
    let list: Vec<u8> = data.iter().flat_map(expand).collect();
    if TransferList::parse(&list).is_ok() {
        let call = "(/dev/s, package_extract_file(list), new, patch);";
        let zip = Zip::script(format!("block_image_verify{call} block_image_update{call}"));
        let zip = zip.stored("list", list).stored("new", blocks("nn"));
        let zip = zip.stored("patch", patch(&blocks("a"), &blocks("a")));
        assert_eq!(edify_fuzz::install(&zip.bytes()), 0);
    }
});
