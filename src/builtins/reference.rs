//! The reference page, `docs/builtins.md`.

use super::{Builtin, FAMILIES, OnFailure};

const INTRODUCTION: &str = "\
# Builtins

<!-- Generated from the tables in src/builtins. To refresh: UPDATE_DOCS=1 cargo test --test docs -->

The empty string is false, and every other string is true, `\"0\"` included. A wrong argument count or
an unusable argument aborts the script when the call runs. A group in brackets may come any number of times.
Where an old stock updater ignored surplus arguments, the builtin's section says so: they are not evaluated, and
the screen shows a warning.

\"Stock\" gives the Android versions whose CyanogenMod or LineageOS updater has the form. AOSP's own
updater also lost the file-based functions in 2017. One difference holds throughout: a failure is
explained on the screen. For other names, see [vendor functions](vendor-functions.md).
";

fn section(builtin: &Builtin) -> String {
    let mut text = format!("\n### {}\n\n| Form | Stock |\n|---|---|\n", builtin.name);
    for form in builtin.forms {
        text += &format!(
            "| `{}({})` | {} |\n",
            builtin.name, form.arguments, form.stock
        );
    }
    text += &format!("\n{}", builtin.summary);
    text += match builtin.on_failure {
        OnFailure::False => " Gives `\"\"` on failure.\n",
        OnFailure::Abort(None | Some(crate::recovery::Cause::Arguments)) => "\n",
        OnFailure::Abort(_) => " Aborts on failure.\n",
    };
    if let Some(used) = builtin.ignores_after() {
        text += &format!("\nArguments past number {used} are ignored.\n");
    }
    if !builtin.differences.is_empty() {
        text += &format!("\nUnlike stock: {}\n", builtin.differences);
    }
    text
}

pub fn reference_page() -> String {
    let mut page = INTRODUCTION.to_owned();
    for family in FAMILIES {
        page += &format!("\n## {}\n", family.title);
        page.extend(family.builtins.iter().map(section));
    }
    page
}
