//! The generated reference stays in step with the builtins.

#[test]
fn the_builtin_reference_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/builtins.md");
    let page = edify::builtins::reference_page();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == page;
    assert!(is_current, "run: UPDATE_DOCS=1 cargo test --test docs");
}
