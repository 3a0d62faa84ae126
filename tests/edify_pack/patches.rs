//! The patches in generated incrementals: their size, their format, and who else can apply them.

use edify::patch;
use fastrand::Rng;

use crate::entry;
use crate::support::available;
use crate::support::package::random_bytes;
use crate::support::workshop::{Outcome, Workshop, program};

const X86_64: u16 = 62;

/// The patches for an image that is changed all through, and so makes a single command.
fn pack(old: &[u8], new: &[u8], options: &str) -> (Workshop, Vec<u8>) {
    let shop = Workshop::new();
    shop.write("old/system.img", old);
    shop.write("new/system.img", new);
    shop.write("older", program(X86_64, &[]));
    shop.write("newer", [program(X86_64, &[]), b"BSDF2".into()].concat());
    let package = shop.pack(format!("--images new --source old {options}").trim_end());
    let patches = entry(&package, "system.patch.dat");
    (shop, patches)
}

/// Functions change places, some come and go, and the pointers in them move.
fn rebuilt(seed: u64) -> (Vec<u8>, Vec<u8>) {
    let rng = &mut Rng::with_seed(seed);
    let old = random_bytes(rng, 64 << 12);
    let mut functions = Vec::from_iter(old.chunks(1024).map(<[u8]>::to_vec));
    rng.shuffle(&mut functions);
    for function in &mut functions {
        let pointers = function.iter_mut().step_by(24);
        pointers.for_each(|byte| *byte = byte.wrapping_add(16));
    }
    functions[rng.usize(..256)] = random_bytes(rng, 1024);
    (old, functions.concat())
}

#[test]
fn shuffled_code_with_moved_pointers_costs_a_few_bytes_a_function() {
    for seed in 0..3 {
        let (old, new) = rebuilt(seed);
        let (_, patch) = pack(&old, &new, "");
        assert!(patch::apply(&old, &patch, new.len() as u64).unwrap() == new);
        assert!(patch.len() < 1024 + 256 * 6, "{} bytes", patch.len());
    }
}

#[test]
fn an_updater_that_may_not_know_bsdf2_gets_the_classic_format() {
    let (old, new) = rebuilt(0);
    for options in ["", "--updater newer"] {
        let (shop, patch) = pack(&old, &new, options);
        assert!(patch.starts_with(b"BSDF2"));
        shop.edify("check out.zip --stock 9").succeeded();
        let refusal = shop.edify("check out.zip --stock 8.1").stdout;
        assert!(
            refusal.contains("Android 8.1 refuses patches in BSDF2"),
            "{refusal}"
        );
    }
    let (shop, patch) = pack(&old, &new, "--updater older");
    shop.edify("check out.zip --stock 8.1").succeeded();
    if available(&["bspatch"]) {
        shop.write("patch", patch);
        shop.tool("bspatch", "old/system.img made patch");
        assert!(shop.read("made") == new);
    }
}

#[test]
fn the_patch_of_a_whole_partition_is_always_classic() {
    let (old, new) = rebuilt(0);
    let (shop, _) = pack(&old, &new, "");
    shop.write("new/system.img", &new[1..]);
    let package = shop.pack("--images new --source old");
    assert!(entry(&package, "system.img.p").starts_with(b"BSDIFF40"));
}

#[test]
fn the_number_of_cores_does_not_show_in_the_zip() {
    if !available(&["taskset"]) {
        return;
    }
    let (old, new) = rebuilt(1);
    let added = random_bytes(&mut Rng::with_seed(2), 1 << 12).repeat(1100);
    let (shop, _) = pack(&old, &new, "");
    shop.write("new/vendor.img", added);
    let arguments = "--images new --source old --cache-size 256K";
    shop.pack(arguments);
    let mut alone = shop.command("taskset", "--cpu-list 0");
    alone.arg(env!("CARGO_BIN_EXE_edify"));
    Outcome::of(alone.args(format!("pack --out alone.zip {arguments}").split(' '))).succeeded();
    assert!(shop.read("alone.zip") == shop.read("out.zip"));
}
