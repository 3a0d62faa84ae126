//! Reading properties. The tries come from the rsproperties builder.

use std::fs;
use std::os::fd::AsRawFd;

use edify::android::properties::{self, Damage, find_in_area, find_in_file};
use rsproperties::{PropertyInfoEntry, SystemProperties, build_trie};

use crate::fixture::{Phone, mutated, with_warnings};

const STORE: &str = "/dev/__properties__";

fn get(phone: &Phone, name: &str) -> Option<String> {
    properties::get(phone, name.as_bytes()).map(|value| String::from_utf8(value).unwrap())
}

/// Names, and whether each is exact or else a prefix.
const ROUTES: [(&str, bool); 6] = [
    ("ro.boot.", false),
    ("ro.boot.a", false),
    ("ro.boot.ab_c.", false),
    ("sys.", false),
    ("sys.aa.z", true),
    ("persist.z.a", false),
];

fn context(route: &str) -> String {
    format!("u:object_r:{}prop:s0", route.replace('.', "_"))
}

/// A store as Android 9 and later have it.
fn directory_store(phone: &Phone) -> SystemProperties {
    let routes = ROUTES.map(|(name, is_exact)| {
        PropertyInfoEntry::new(name.into(), context(name), "string", is_exact).unwrap()
    });
    let routes = build_trie(&routes, "u:object_r:default_prop:s0", "string").unwrap();
    phone.put("/dev/__properties__/property_info", routes);
    SystemProperties::new_area(&phone.path(STORE)).unwrap()
}

/// One area, for names that have no route.
pub fn trie(settings: &[(&str, &str)]) -> Vec<u8> {
    let phone = Phone::new();
    let mut store = directory_store(&phone);
    for (name, value) in settings {
        store.set(name, value).unwrap();
    }
    fs::read(phone.path(STORE).join("u:object_r:default_prop:s0")).unwrap()
}

/// An area as Android 4.3 and earlier have it.
fn flat(settings: &[(&str, &str)]) -> Vec<u8> {
    let header = [settings.len() as u32, 0, 0x504f_5250, 0x4543_4f76];
    let mut area = header.map(u32::to_le_bytes).concat();
    area.resize(1024 + 128 * settings.len(), 0);
    let mut put = |at: usize, bytes: &[u8]| area[at..][..bytes.len()].copy_from_slice(bytes);
    for (index, (name, value)) in settings.iter().enumerate() {
        let record = 1024 + 128 * index;
        put(
            32 + 4 * index,
            &((name.len() << 24 | record) as u32).to_le_bytes(),
        );
        put(record, name.as_bytes());
        put(record + 35, &[value.len() as u8]);
        put(record + 36, value.as_bytes());
    }
    area
}

fn position(bytes: &[u8], text: &str) -> usize {
    let mut windows = bytes.windows(text.len());
    windows
        .position(|window| window == text.as_bytes())
        .unwrap()
}

#[test]
fn a_store_that_cannot_be_listed_gives_back_whatever_the_builder_holds() {
    let mut phone = Phone::new();
    phone.denies_listing = true;
    let mut store = directory_store(&phone);
    let mut random = fastrand::Rng::with_seed(1);
    let mut names = Vec::new();
    for _ in 0..400 {
        let start = random.choice(["ro", "ro.boot", "sys", "persist"]).unwrap();
        let parts = (0..random.usize(1..4))
            .map(|_| random.choice([".a", ".b", ".aa", ".z", ".ab_c"]).unwrap());
        let name = start.to_owned() + &parts.collect::<String>();
        let length = random.usize(..if name.starts_with("ro.") { 300 } else { 92 });
        let value: String = (0..length).map(|_| random.alphanumeric()).collect();
        let fixed = name.starts_with("ro.") && store.find(&name).unwrap().is_some();
        if !fixed && random.bool() {
            store.set(&name, &value).unwrap();
        }
        names.push(name);
    }
    let (values, warnings) =
        with_warnings(|| Vec::from_iter(names.iter().map(|name| get(&phone, name))));
    assert_eq!(warnings, [""; 0]);
    assert!(values.contains(&None) && values.iter().flatten().any(|value| value.len() > 92));
    for (name, value) in names.iter().zip(&values) {
        assert_eq!(*value, store.get_with_result(name).ok(), "{name}");
    }

    // Android 7 and 8.0 keep the routes as text, whole or in parts.
    fs::remove_file(phone.path(STORE).join("property_info")).unwrap();
    let lines = ROUTES.map(|(name, is_exact)| {
        format!(
            "{name}\t{} {}\n",
            context(name),
            if is_exact { "exact string" } else { "" }
        )
    });
    let default = "# All else\n* u:object_r:default_prop:s0\n";
    let all = || Vec::from_iter(names.iter().map(|name| get(&phone, name)));
    phone.put(
        "/plat_property_contexts",
        [default, &lines[..3].concat()].concat(),
    );
    phone.put("/nonplat_property_contexts", lines[3..].concat());
    assert_eq!(all(), values);
    phone.put("/nonplat_property_contexts", "");
    assert_ne!(all(), values);
    phone.put("/property_contexts", [default, &lines.concat()].concat());
    assert_eq!(all(), values);
}

#[test]
fn a_store_without_routes_is_searched() {
    let phone = Phone::new();
    directory_store(&phone).set("sys.a", "1").unwrap();
    phone.put("/dev/__properties__/property_info", "damaged");
    assert_eq!(get(&phone, "sys.a").unwrap(), "1");
}

#[test]
fn mutated_routes_never_give_a_wrong_value() {
    let mut phone = Phone::new();
    phone.denies_listing = true;
    directory_store(&phone).set("ro.boot.ab_c.a", "1").unwrap();
    let routes = fs::read(phone.path(STORE).join("property_info")).unwrap();
    let (mut random, mut misses) = (fastrand::Rng::with_seed(3), 0);
    for _ in 0..1500 {
        phone.put(
            "/dev/__properties__/property_info",
            mutated(&routes, &mut random),
        );
        match get(&phone, "ro.boot.ab_c.a") {
            Some(value) => assert_eq!(value, "1"),
            None => misses += 1,
        }
    }
    assert!((100..1400).contains(&misses), "{misses}");
}

#[test]
fn a_busy_counter_is_not_the_mark_of_a_long_value() {
    let mut area = trie(&[("init.busy", "often")]);
    let serial = position(&area, "often") - 4;
    area[serial + 2] = 1;
    assert_eq!(find_in_area(&area, b"init.busy"), Ok(Some(b"often".into())));
}

#[test]
fn substitute_values_are_not_read() {
    let phone = Phone::new();
    directory_store(&phone);
    phone.put(
        "/dev/__properties__/appcompat_override/area",
        trie(&[("ro.a", "1")]),
    );
    assert_eq!(with_warnings(|| get(&phone, "ro.a")), (None, vec![]));
}

#[test]
fn each_place_beats_the_later_ones_in_either_layout() {
    for area in [flat, trie] {
        let mut phone = Phone::new();
        phone.put("/default.prop", "ro.from=file");
        assert_eq!(get(&phone, "ro.from").unwrap(), "file");
        let workspace = phone.put(
            "/workspace",
            area(&[("ro.f", "x"), ("ro.from", "variable")]),
        );
        let workspace = fs::File::open(workspace).unwrap();
        phone.workspace = Some(format!("{},0", workspace.as_raw_fd()));
        assert_eq!(get(&phone, "ro.from").unwrap(), "variable");
        for path in [
            "/dev/__properties_backup__",
            "/dev/__properties_kk__",
            STORE,
        ] {
            phone.put(path, area(&[("ro.from", path)]));
            assert_eq!(get(&phone, "ro.from").unwrap(), path);
            assert_eq!(get(&phone, "ro.f"), None, "a stale copy answered");
        }
    }
}

#[test]
fn the_installed_system_answers_only_without_a_store() {
    let phone = Phone::new();
    phone.put("/system/build.prop", "ro.a=installed\nro.b=installed");
    phone.put("/prop.default", "ro.b=recovery\nro.empty=recovery");
    assert_eq!(get(&phone, "ro.a").unwrap(), "installed");
    assert_eq!(get(&phone, "ro.b").unwrap(), "recovery");
    phone.put(STORE, trie(&[("ro.empty", "")]));
    assert_eq!(get(&phone, "ro.a"), None);
    assert_eq!(get(&phone, "ro.b").unwrap(), "recovery");
    assert_eq!(get(&phone, "ro.empty").unwrap(), "");
}

#[test]
fn a_damaged_store_is_logged_and_passed_over() {
    let good = trie(&[("ro.zz", "live")]);
    let (serial, node) = (position(&good, "live") - 4, position(&good, "zz") - 20);
    let changed =
        |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    let own_child = [
        [1, 0, 0, 0],
        [0; 4],
        [0; 4],
        (node as u32 - 128).to_le_bytes(),
    ]
    .concat();
    for (area, problem) in [
        (
            good[..130].to_vec(),
            "it has 130 bytes, too few for the item at byte 144",
        ),
        (changed(8, b"x"), "it is not a property area"),
        (changed(12, b"\0"), "its version 0xfc6ed000 is unknown"),
        (changed(node, &own_child), "its links form a loop"),
        (
            changed(serial + 3, &[92]),
            "a value claims 92 bytes, and the most is 91",
        ),
        (changed(serial, &[1]), "the value is being changed"),
    ] {
        let phone = Phone::new();
        phone.put(STORE, area);
        phone.put("/default.prop", "ro.zz=file");
        let warning = format!("seeking the property ro.zz: cannot use {STORE}: {problem}");
        assert_eq!(
            with_warnings(|| get(&phone, "ro.zz")),
            (Some("file".into()), vec![warning])
        );
    }
}

#[test]
fn a_closed_workspace_is_logged() {
    let mut phone = Phone::new();
    phone.workspace = Some("987654,32768".into());
    let warning = "seeking the property a: cannot open /proc/self/fd/987654: Bad file number";
    assert_eq!(
        with_warnings(|| get(&phone, "a")),
        (None, vec![warning.into()])
    );
}

#[test]
fn mutated_areas_give_an_answer_or_an_error() {
    let long = "x".repeat(150);
    let settings = [
        ("ro.a", "1"),
        ("ro.bb", "2"),
        ("c", "3"),
        ("ro.long", &long),
    ];
    let mut random = fastrand::Rng::with_seed(2);
    for area in [&flat(&settings[..3])[..], &trie(&settings)[..1200]] {
        let mut truncated = 0;
        for _ in 0..5000 {
            let area = mutated(area, &mut random);
            for (name, _) in settings {
                match find_in_area(&area, name.as_bytes()) {
                    Ok(Some(value)) => assert!(value.len() < 92 || name.starts_with("ro.")),
                    Err(Damage::Truncated { .. }) => truncated += 1,
                    _ => {}
                }
            }
        }
        assert!(truncated > 1000, "{truncated}");
    }
}

#[test]
fn a_file_gives_its_first_trimmed_value() {
    let text = b"\xef\xbb\xbffirst=1\r\n # a=comment\r\n\r\nimport /x\n  a = one two \r\nb=x=y\na=second\nc=";
    for (key, value) in [
        ("first", Some("1")),
        ("a", Some("one two")),
        ("b", Some("x=y")),
        ("c", Some("")),
        ("# a", None),
        ("import /x", None),
        ("fir", None),
    ] {
        assert_eq!(
            find_in_file(text, key.as_bytes()),
            value.map(Vec::from),
            "{key}"
        );
    }
}

#[test]
fn the_updater_lacks_the_name_that_makes_twrp_hide_the_store() {
    let binary = fs::read(env!("CARGO_BIN_EXE_update-binary")).unwrap();
    assert!(!String::from_utf8_lossy(&binary).contains("ANDROID_PROPERTY_WORKSPACE"));
}
