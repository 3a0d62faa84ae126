//! A rule's regular expression, compiled only once a path gets past its literal beginning.

use std::sync::OnceLock;

use regex_lite::{Regex, RegexBuilder};

use crate::support::text::shown;

/// The characters that put a rule in the weaker class, unless escaped.
const SPECIAL: &str = ".^$?*+|[({";
/// Real patterns are under 300 bytes.
const LENGTH_LIMIT: usize = 1024;
const COMPILED_LIMIT: usize = 64 << 10;
const PREFIX_LIMIT: usize = 8;

/// Gives each byte a character of its own, since libselinux matches bytes and the engine needs text.
pub fn widen(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

#[derive(Debug)]
pub struct Pattern {
    text: String,
    /// Every match starts with one of these.
    prefixes: Vec<String>,
    regex: OnceLock<Option<Regex>>,
}

impl Pattern {
    pub fn new(bytes: &[u8]) -> Option<Self> {
        if !(1..=LENGTH_LIMIT).contains(&bytes.len()) {
            return None;
        }
        let text = widen(bytes);
        Some(Self {
            prefixes: prefixes(&text),
            text,
            regex: OnceLock::new(),
        })
    }

    /// Whether it names one path, and so beats every pattern that does not.
    pub fn is_plain(&self) -> bool {
        !unescaped(&self.text).any(|character| SPECIAL.contains(character))
    }

    pub fn matches(&self, path: &str) -> bool {
        let regex = || self.regex.get_or_init(|| self.compile()).as_ref();
        self.prefixes.iter().any(|prefix| path.starts_with(prefix))
            && regex().is_some_and(|regex| regex.is_match(path))
    }

    fn compile(&self) -> Option<Regex> {
        // libselinux adds no group, so in `a|b` each anchor holds for one side only.
        let mut builder = RegexBuilder::new(&format!("^{}$", self.text));
        builder.dot_matches_new_line(true);
        let built = builder.size_limit(COMPILED_LIMIT).build();
        let warn = |error: &_| log::warn!("skipping the label rule {}: {error}", shown(&self.text));
        built.inspect_err(warn).ok()
    }
}

/// The characters that are neither a backslash nor after one.
fn unescaped(text: &str) -> impl Iterator<Item = char> {
    let mut escaped = false;
    text.chars().filter(move |&character| {
        let was_escaped = escaped;
        escaped = !was_escaped && character == '\\';
        !was_escaped && !escaped
    })
}

/// Whether a `|` may lie outside every group. Brackets can hide parentheses, so doubt means yes.
fn may_branch_at_top(text: &str) -> bool {
    let (mut depth, mut after_bracket, mut in_class, mut doubt) = (0, false, false, false);
    for character in unescaped(text) {
        match character {
            '[' | ']' if in_class && (after_bracket || character == '[') => doubt = true,
            '[' => in_class = true,
            ']' => in_class = false,
            '(' if !in_class => depth += 1,
            ')' if !in_class => depth -= 1,
            '|' if doubt || (depth <= 0 && !in_class) => return true,
            _ => {}
        }
        after_bracket = character == '[' || (after_bracket && character == '^');
    }
    false
}

/// Splits off the first directory with its slashes. libselinux compares it as it stands.
fn split_stem(text: &str) -> (&str, &str) {
    let slash = text.match_indices('/').find(|&(index, _)| index > 0);
    match slash.map(|(index, _)| text.split_at(index + 1)) {
        Some((stem, rest)) if !stem.contains(|c| c == '\\' || SPECIAL.contains(c)) => (stem, rest),
        _ => ("", text),
    }
}

/// Splits off one character that stands for itself.
fn split_literal(text: &str) -> Option<(char, &str)> {
    let mut characters = text.chars();
    let literal = match characters.next()? {
        '\\' => characters.next().filter(char::is_ascii_punctuation)?,
        special if special == ')' || SPECIAL.contains(special) => return None,
        plain => plain,
    };
    Some((literal, characters.as_str()))
}

/// Splits off a literal character, or a group of literal choices such as `(vendor|system/vendor)`.
fn split_choices(text: &str) -> Option<(Vec<String>, &str)> {
    let Some(mut rest) = text.strip_prefix('(') else {
        return split_literal(text).map(|(literal, rest)| (vec![literal.into()], rest));
    };
    let mut choices = Vec::new();
    loop {
        let mut choice = String::new();
        while let Some((literal, after)) = split_literal(rest) {
            choice.push(literal);
            rest = after;
        }
        choices.push(choice);
        match rest.strip_prefix('|') {
            Some(after) => rest = after,
            None => return Some((choices, rest.strip_prefix(')')?)),
        }
    }
}

fn prefixes(text: &str) -> Vec<String> {
    let (stem, mut rest) = split_stem(text);
    let mut prefixes = vec![stem.to_owned()];
    if may_branch_at_top(text) {
        return prefixes;
    }
    while let Some((choices, after)) = split_choices(rest) {
        if after.starts_with(['?', '*', '+', '{']) || prefixes.len() * choices.len() > PREFIX_LIMIT
        {
            break;
        }
        let extend = |prefix: String| choices.iter().map(move |choice| prefix.clone() + choice);
        prefixes = prefixes.into_iter().flat_map(extend).collect();
        rest = after;
    }
    prefixes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_reach_through_literal_choices() {
        for (pattern, expected) in [
            (r"/system/bin/a\.b", &["/system/bin/a.b"][..]),
            ("/system(/.*)?", &["/system"]),
            ("/system/libs?/x", &["/system/lib"]),
            ("/system/lib(64)?/x", &["/system/lib"]),
            (r"/dev/tty\d", &["/dev/tty"]),
            ("/(odm|vendor/odm)/a.*", &["/odm/a", "/vendor/odm/a"]),
            ("/dev/a[0-9](b|c)", &["/dev/a"]),
            ("/dev/a|/b", &["/dev/"]),
            ("/a[(]|/b", &[""]),
            ("/a[](]|/b", &[""]),
        ] {
            assert_eq!(prefixes(pattern), expected, "{pattern}");
        }
    }
}
