//! The text form of `file_contexts`.

use super::{Damage, RULE_LIMIT, Rule};
use crate::support::text;

pub fn parse(bytes: &[u8]) -> (Vec<Rule>, Vec<Damage>) {
    let (mut rules, mut damage) = (Vec::new(), Vec::new());
    for (index, line) in text::clean(bytes).split(|&byte| byte == b'\n').enumerate() {
        let words = line.split(u8::is_ascii_whitespace);
        let words = words.filter(|word| !word.is_empty());
        let uncommented = words.take_while(|word| !word.starts_with(b"#"));
        let rule = match uncommented.take(3).collect::<Vec<_>>()[..] {
            [] => continue,
            [pattern, label] => Rule::new(pattern, label, true),
            [pattern, [b'-', kind], label] if b"-dlbcps".contains(kind) => {
                Rule::new(pattern, label, *kind == b'l')
            }
            _ => None,
        };
        match rule {
            _ if rules.len() + damage.len() == RULE_LIMIT => {
                return (Vec::new(), vec![Damage::TooManyRules]);
            }
            Some(rule) => rules.push(rule),
            None => damage.push(Damage::Line(index + 1)),
        }
    }
    (rules, damage)
}
