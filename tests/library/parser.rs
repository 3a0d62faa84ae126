//! Seeded properties of the parser.

use edify::script::{Kind, Script};
use fastrand::Rng;

use crate::run;

/// Source text with as few brackets as precedence allows, its precedence, and its value.
struct Sample(String, u8, String);

fn gap(rng: &mut Rng) -> &'static str {
    [" ", "\n", "\t ", " # a \"comment (\n", "\r\n"][rng.usize(..5)]
}

fn at_least(precedence: u8, rng: &mut Rng, depth: u32) -> (String, String) {
    let Sample(text, own, value) = sample(rng, depth);
    (
        if own >= precedence {
            text
        } else {
            format!("({text})")
        },
        value,
    )
}

fn sample(rng: &mut Rng, depth: u32) -> Sample {
    let truth = |is_true: bool| if is_true { "t" } else { "" }.to_owned();
    let (kind, depth) = (
        if depth == 0 { 10 } else { rng.u8(..11) },
        depth.saturating_sub(1),
    );
    if let Some(&(operator, precedence)) = [
        (";", 0),
        ("||", 1),
        ("&&", 2),
        ("==", 3),
        ("!=", 3),
        ("+", 4),
    ]
    .get(usize::from(kind))
    {
        let ((left, a), (right, b)) = (
            at_least(precedence, rng, depth),
            at_least(precedence + 1, rng, depth),
        );
        let value = match operator {
            "||" if !a.is_empty() => a,
            "&&" if a.is_empty() => a,
            "==" | "!=" => truth((a == b) == (operator == "==")),
            "+" => a + &b,
            _ => b,
        };
        return Sample(
            format!("{left}{}{operator}{}{right}", gap(rng), gap(rng)),
            precedence,
            value,
        );
    }
    let mut any = |precedence| at_least(precedence, rng, depth);
    match kind {
        6 => {
            let (text, value) = any(5);
            Sample(format!("!{text}"), 5, truth(value.is_empty()))
        }
        7 => {
            let [(condition, test), (then, a), (otherwise, b)] = [0; 3].map(any);
            Sample(
                format!("if {condition} then {then}; else {otherwise} endif"),
                5,
                if test.is_empty() { b } else { a },
            )
        }
        8 => {
            let [(first, a), (second, b)] = [0; 2].map(any);
            Sample(format!("concat({first};, {second})"), 5, a + &b)
        }
        _ => {
            let literals = [
                ("\"\"", ""),
                ("t", "t"),
                ("/a.b", "/a.b"),
                ("iffy", "iffy"),
                (r##""#\x3b\"""##, "#;\""),
                ("\"else\"", "else"),
            ];
            let (text, value) = literals[rng.usize(..literals.len())];
            Sample(text.into(), 5, value.into())
        }
    }
}

#[test]
fn random_expressions_have_the_value_that_their_structure_gives() {
    for seed in 0..1500 {
        let Sample(text, _, value) = sample(&mut Rng::with_seed(seed), 4);
        let seen = run(format!(
            "if t then {text} endif; ui_print(\"<\", {text}\n, \">\");"
        ));
        assert_eq!(
            (seen.status, seen.screen()),
            (0, format!("<{value}>")),
            "seed {seed}: {text}"
        );
    }
}

#[test]
fn every_span_parses_by_itself() {
    for seed in 0..500 {
        let Sample(text, ..) = sample(&mut Rng::with_seed(seed), 4);
        let script = Script::parse(text.as_bytes()).unwrap();
        let checked = script.root.try_visit(&mut |expr| {
            let alone = Script::parse(script.source.text(expr.span))?;
            assert_eq!(
                std::mem::discriminant::<Kind>(&alone.root.kind),
                std::mem::discriminant(&expr.kind),
                "{text}"
            );
            Ok::<_, Box<edify::script::Rejected>>(())
        });
        assert!(checked.is_ok(), "seed {seed}: {text}");
    }
}

#[test]
fn damaged_scripts_parse_or_get_a_report_with_a_place() {
    let mut rejected = 0;
    for seed in 0..5000 {
        let rng = &mut Rng::with_seed(seed);
        let mut text = sample(rng, 3).0.into_bytes();
        for _ in 0..rng.usize(1..4) {
            text.insert(
                rng.usize(..=text.len()),
                *rng.choice(b"\"();,!#\\=&\n\xe2\0 a").unwrap(),
            );
        }
        if let Err(error) = Script::parse(&text) {
            rejected += 1;
            assert!(
                error
                    .errors
                    .iter()
                    .all(|each| each.span.end as usize <= error.source.bytes().len())
            );
            assert!(
                error.report().starts_with("Error in updater-script"),
                "seed {seed}"
            );
        }
    }
    assert!(rejected > 2500);
}

#[test]
fn later_statements_are_checked_after_an_error() {
    let rejected =
        Script::parse(b"a(1)\nb(-1);\nif x then c(,); d(); endif;\ne(= f);").unwrap_err();
    let lines: Vec<usize> = rejected
        .errors
        .iter()
        .map(|error| rejected.source.line(error.span))
        .collect();
    assert_eq!(lines, [1, 2, 3, 4]);
}
