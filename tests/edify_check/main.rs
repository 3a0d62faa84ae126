//! `edify check`, as its users meet it.
#![cfg(feature = "host")]

mod output;
mod packages;
mod scripts;
#[path = "../support/mod.rs"]
mod support;
mod worth;

use support::workshop::Workshop;

/// Each finding as `LINE: severity[code]: message`, or without a line if it has none.
#[track_caller]
fn findings(shop: &Workshop, arguments: &str) -> Vec<String> {
    let outcome = shop.edify(&format!("check {arguments}"));
    let lines = Vec::from_iter(outcome.stdout.lines());
    let titles = lines
        .windows(2)
        .filter(|pair| pair[0].starts_with("error[") || pair[0].starts_with("warning["));
    let found = Vec::from_iter(titles.map(|pair| match pair[1].split_once("--> ") {
        Some((_, place)) => format!("{}: {}", place.split(':').nth(1).unwrap(), pair[0]),
        None => pair[0].to_owned(),
    }));
    let has_errors = found.iter().any(|finding| finding.contains("error["));
    assert_eq!(
        (outcome.status, &*outcome.stderr),
        (has_errors.into(), ""),
        "{outcome:?}"
    );
    found
}

/// Checks a file with these contents.
#[track_caller]
fn expect(contents: impl AsRef<[u8]>, options: &str, expected: &[&str]) {
    let shop = Workshop::new();
    shop.write("file", contents);
    assert_eq!(
        findings(&shop, format!("file {options}").trim_end()),
        expected
    );
}
