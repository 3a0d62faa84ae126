//! Seeded random scripts on random phones, with and without the plan.

use fastrand::Rng;

use crate::support::model::Disk;
use crate::support::package::{Zip, blocks, patch, sha1};
use crate::{SUPER_BLOCKS, contents, damaged, empty_super, run};

const IMAGES: [&str; 4] = ["ab", "ba", "abc", "qq"];

struct Writer(Rng);

impl Writer {
    /// The first is the likeliest.
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self
            .0
            .usize(..choices.len())
            .min(self.0.usize(..choices.len()))]
    }

    fn name(&mut self) -> &'static str {
        self.pick(&["system", "boot", "vendor"])
    }

    fn device(&mut self) -> String {
        match self.0.u8(..7) {
            0 => format!("map_partition({})", self.pick(&["odm", "product"])),
            _ => format!("\"/dev/block/by-name/{}\"", self.name()),
        }
    }

    fn file(&mut self) -> &'static str {
        self.pick(&[
            "/tmp/a",
            "/system/a",
            "/tmp/d/file",
            "/cache/filler",
            "/default.prop",
        ])
    }

    fn image(&mut self) -> &'static str {
        self.pick(&["ab", "ba", "abc", "frail", "absent", "empty"])
    }

    fn call(&mut self) -> String {
        let boot = |letters| {
            format!(
                "\"EMMC:/dev/block/by-name/boot:8192:{}\"",
                sha1(blocks(letters))
            )
        };
        match self.0.u8(..24) {
            0..=2 => format!("package_extract_file({}, {})", self.image(), self.device()),
            3 | 4 => format!("package_extract_file({}, {})", self.image(), self.file()),
            5 => format!(
                "package_extract_dir({}, {})",
                self.pick(&["d", "worn", "none"]),
                self.pick(&["/tmp/d", "/system", "/tmp"])
            ),
            6 => format!("write_raw_image({}, {})", self.file(), self.name()),
            7 => format!(
                "write_raw_image(package_extract_file({}), {})",
                self.image(),
                self.name()
            ),
            8..=10 => {
                let (device, list) = (
                    self.device(),
                    self.pick(&["full", "swap", "back", "long", "bad"]),
                );
                format!(
                    "block_image_update({device}, package_extract_file({list}.list), {}, empty)",
                    self.pick(&["abc", "frail"])
                )
            }
            11 => format!(
                "update_dynamic_partitions(package_extract_file({}.ops), package_extract_file(super))",
                self.pick(&["small", "grow", "huge"])
            ),
            12 => format!(
                "patch_partition({}, {}, package_extract_file(p))",
                boot("ba"),
                boot("ab")
            ),
            13 => format!(
                "apply_patch({}, \"-\", {}, 8192, {}, package_extract_file(p))",
                self.file(),
                sha1(blocks("ba")),
                sha1(blocks("ab"))
            ),
            14 => format!(
                "program({}, {})",
                format_args!("\"/dev/block/by-name/{}\"", self.name()),
                self.pick(&IMAGES)
            ),
            15 => format!("program({}, \"ro.name=heron\")", self.file()),
            16 => format!("(getprop(ro.name) == {})", self.pick(&["walrus", "heron"])),
            17 => format!("delete({})", self.file()),
            18 => format!("rename({}, {})", self.file(), self.file()),
            19 => format!(
                "apply_patch_space({})",
                self.pick(&["4096", "12288", "999999"])
            ),
            20 => format!(
                "(range_sha1({}, \"2,0,2\") == {})",
                self.device(),
                sha1(blocks("ab"))
            ),
            21 => format!("write_value(\"ro.name=heron\", {})", self.file()),
            22 => format!(
                "wipe_block_device({}, {})",
                self.device(),
                self.pick(&["4096", "12288"])
            ),
            _ => self
                .pick(&[
                    "ui_print(hello)",
                    "is_mounted(/a)",
                    "sha1_check(package_extract_file(absent))",
                    "getprop()",
                ])
                .into(),
        }
    }

    fn expression(&mut self, depth: u8) -> String {
        let Some(depth) = depth.checked_sub(1) else {
            return self.call();
        };
        let [a, b, c] = [(); 3].map(|()| self.expression(depth));
        match self.0.u8(..14) {
            0 | 1 => format!("(assert({a}); t)"),
            2 | 3 => format!("({a} || abort(E{}))", self.0.u8(..)),
            4 => format!("({a} || {b})"),
            5 => format!("({a} && {b} || {c})"),
            6 => format!("if {a} then {b} else {c} endif"),
            7 => format!("ifelse(!{a}, (ui_print(no); {b}; abort()), {c})"),
            8 => format!("({a}; {b})"),
            9 => format!("(({a} + x) == {})", self.pick(&["tx", "x"])),
            _ => a,
        }
    }

    fn package(&mut self) -> (String, Vec<u8>) {
        let statements = (0..self.0.usize(2..6)).map(|_| {
            let depth = self.0.u8(1..3);
            self.expression(depth) + ";\n"
        });
        let script = String::from_iter(statements);
        let swap = |result| {
            format!(
                "4\n2\n0\n0\nmove {} 2,0,2 2 4,1,2,0,1\n",
                sha1(blocks(result))
            )
        };
        let frail = [&blocks("ab")[..8185], b"frailty"].concat();
        let zip = Zip::script(&script)
            .stored("empty", "")
            .stored("frail", frail)
            .stored("d/file", blocks("ab"));
        let zip = IMAGES
            .iter()
            .fold(zip, |zip, name| zip.stored(name, blocks(name)));
        let zip = zip
            .stored("worn/file", "threadbare")
            .stored("full.list", "4\n2\n0\n0\nnew 2,0,2\n")
            .stored("long.list", "4\n3\n0\n0\nnew 2,0,3\n")
            .stored("bad.list", "4\n3\n0\n0\nnew\n")
            .stored("swap.list", swap("ba"))
            .stored("back.list", swap("ab"))
            .stored(
                "small.ops",
                "remove_all_groups\nadd_group g 0\nadd odm g\nresize odm 8192\n",
            )
            .stored(
                "grow.ops",
                "resize odm 12288\nadd product g\nresize product 8192\n",
            )
            .stored("huge.ops", "resize odm 999999488\n")
            .stored("super", empty_super())
            .stored("p", patch(&blocks("ab"), &blocks("ba")))
            .bytes();
        match self.0.bool() {
            true => (script, damaged(damaged(zip, "frailty"), "threadbare")),
            false => (script, zip),
        }
    }

    fn phone(&mut self) -> Disk {
        let name = format!("ro.name={}", self.pick(&["walrus", "heron"]));
        let mut disk = Disk::default()
            .with_file("/default.prop", name)
            .with_file("/system/a", blocks(self.pick(&IMAGES)));
        for name in &["system", "boot", "vendor"][..self.0.usize(2..=3)] {
            disk = disk.with_partition(name, blocks(self.pick(&IMAGES)));
        }
        let disk = disk.with_partition("super", vec![0; SUPER_BLOCKS * 4096]);
        disk.with_capacity("/cache", 4096 * self.0.u64(1..8))
    }
}

#[test]
fn the_plan_refuses_only_what_would_fail_and_changes_nothing_else() {
    let (mut passed, mut spared) = (0, 0);
    for seed in 0..3000 {
        let mut writer = Writer(Rng::with_seed(seed));
        let ((script, zip), phone) = (writer.package(), writer.phone());
        let [(with, planned), (without, plain)] =
            [true, false].map(|plans| run(&phone, &zip, plans));
        let [planned, plain] = [planned, plain].map(|model| contents(&model.disk()));
        let context = format!(
            "seed {seed}\n{script}\nWith the plan:\n{}\n\nWithout:\n{}",
            with.screen(),
            without.screen()
        );
        if !with.screen().contains("Nothing was changed") {
            // How often the bar moves depends on the clock.
            let lines = |seen: &crate::Seen| {
                Vec::from_iter(
                    seen.pipe
                        .iter()
                        .filter(|it| !it.starts_with("set_progress"))
                        .cloned(),
                )
            };
            assert!(
                (with.status, lines(&with)) == (without.status, lines(&without))
                    && planned == plain,
                "{context}"
            );
            passed += usize::from(with.status == 0);
            continue;
        }
        // The call that would write a damaged entry may fail for another reason before it notices.
        let (said, unplanned) = (with.screen(), without.screen());
        let damaged_call = said
            .lines()
            .find(|line| line.contains("is damaged"))
            .and_then(|line| line.split_inclusive(": ").next());
        let meets_damage = damaged_call.is_some_and(|call| unplanned.contains(call));
        assert!(
            with.status == 7 && (without.status == 7 || meets_damage),
            "{context}"
        );
        let lasting = |files: &[(std::path::PathBuf, Vec<u8>)]| {
            Vec::from_iter(
                files
                    .iter()
                    .filter(|(path, _)| !path.starts_with("/tmp") && !path.starts_with("/cache"))
                    .cloned(),
            )
        };
        if with.screen().ends_with("Nothing was changed.") {
            assert!(lasting(&planned) == lasting(&contents(&phone)), "{context}");
            spared += usize::from(lasting(&plain) != lasting(&planned));
        }
    }
    assert!(
        passed > 400 && spared > 150,
        "{passed} passed, {spared} spared"
    );
}
