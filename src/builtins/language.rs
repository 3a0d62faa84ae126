//! Control flow, strings and comparisons.

use std::cmp::Ordering;
use std::time::Duration;

use super::effects::{Effect, Effects, Foreseen, Relation};
use super::table::Table;
use super::{Builtin, Form, OnFailure, numbers};
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::text::shown;

const COMPARISON_DIFFERENCES: &str = "until 7.1, text that is no integer gave `\"\"`. Here it aborts, since these calls guard against downgrades.";

pub const FAMILY: Table = Table {
    title: "Language",
    entries: &[
        Builtin {
            name: "ifelse",
            forms: &[
                Form::always("condition, then"),
                Form::always("condition, then, else"),
            ],
            summary: "Evaluates one branch and gives its value, or `\"\"` if that branch is absent.",
            differences: "",
            on_failure: OnFailure::Abort(None),
            run: ifelse,
        }
        .with(Effects::Chooses),
        Builtin {
            name: "abort",
            forms: &[Form::always("[message]...")],
            summary: "Ends the script with the first message. A line that starts like `E3004:` sets the error code that recovery records.",
            differences: "the screen also gets the line, and the values that the script last compared.",
            on_failure: OnFailure::Abort(None),
            run: abort,
        }
        .with(Effects::Aborts),
        Builtin {
            name: "assert",
            forms: &[Form::always("[condition]...")],
            summary: "Aborts at the first false condition, quoting it. Otherwise gives `\"\"`.",
            differences: "the screen also gets the line, and the values that were compared.",
            on_failure: OnFailure::Abort(None),
            run: assert,
        }
        .with(Effects::Asserts),
        Builtin {
            name: "concat",
            forms: &[Form::always("[text]...")],
            summary: "Joins its arguments.",
            differences: "",
            on_failure: OnFailure::Abort(None),
            run: |call| Ok(Value::Text(call.texts_from(0)?.concat())),
        }
        .with(Effects::Computes(|arguments| Foreseen::joined(arguments.0))),
        Builtin {
            name: "is_substring",
            forms: &[Form::always("needle, haystack")],
            summary: "Gives `\"t\"` if the haystack contains the needle.",
            differences: "",
            on_failure: OnFailure::Abort(None),
            run: is_substring,
        }
        .with(Effects::Computes(|arguments| {
            arguments
                .at(0)
                .related(Relation::SubstringOf, arguments.at(1))
        })),
        Builtin {
            name: "less_than_int",
            forms: &[Form::always("a, b")],
            summary: "Gives `\"t\"` if a < b. Both are 64-bit integers, decimal or with `0x`.",
            differences: COMPARISON_DIFFERENCES,
            on_failure: OnFailure::Abort(None),
            run: |call| compare(call, Ordering::Less),
        }
        .with(Effects::Computes(|arguments| {
            arguments.at(0).related(Relation::Less, arguments.at(1))
        })),
        Builtin {
            name: "greater_than_int",
            forms: &[Form::always("a, b")],
            summary: "Gives `\"t\"` if a > b. Both are 64-bit integers, decimal or with `0x`.",
            differences: COMPARISON_DIFFERENCES,
            on_failure: OnFailure::Abort(None),
            run: |call| compare(call, Ordering::Greater),
        }
        .with(Effects::Computes(|arguments| {
            arguments.at(0).related(Relation::Greater, arguments.at(1))
        })),
        Builtin {
            name: "stdout",
            forms: &[Form::always("[text]...")],
            summary: "Writes its arguments to recovery's log, and gives `\"\"`.",
            differences: "",
            on_failure: OnFailure::Abort(None),
            run: stdout,
        }
        .does(|_| Effect::Nothing),
        Builtin {
            name: "sleep",
            forms: &[Form::always("seconds")],
            summary: "Waits for whole seconds, and gives its argument.",
            differences: "from 8, a malformed number aborted. Here its numeric start counts, or 0.",
            on_failure: OnFailure::Abort(None),
            run: sleep,
        }
        .does(|_| Effect::Nothing),
    ],
};

fn ifelse(call: &mut Call<'_, '_>) -> Outcome {
    let branch = 1 + usize::from(call.text(0)?.is_empty());
    if branch < call.count() {
        call.pass_on(branch)
    } else {
        Ok(Value::empty())
    }
}

fn abort(call: &mut Call<'_, '_>) -> Outcome {
    let message = if call.count() > 0 {
        call.text(0)?
    } else {
        b"called abort()".to_vec()
    };
    Err(call.script_abort(message, None))
}

fn assert(call: &mut Call<'_, '_>) -> Outcome {
    for index in 0..call.count() {
        call.drop_clues();
        if call.text(index)?.is_empty() {
            let message = [b"assert failed: ", call.source_of(index)?].concat();
            return Err(call.script_abort(message, Some(index)));
        }
    }
    Ok(Value::empty())
}

fn is_substring(call: &mut Call<'_, '_>) -> Outcome {
    let [needle, haystack] = call.texts()?;
    let is_found = memchr::memmem::find(&haystack, &needle).is_some();
    if !is_found {
        call.report(
            Failure::new(format!(
                "\"{}\" is not in \"{}\"",
                shown(needle),
                shown(haystack)
            ))
            .routine(),
        );
    }
    Ok(Value::truth(is_found))
}

fn compare(call: &mut Call<'_, '_>, wanted: Ordering) -> Outcome {
    let [a, b] = call.texts()?.map(|text| {
        let problem = || Failure::new(format!("\"{}\" is not an integer", shown(&text)));
        numbers::integer::<i64>(&text).ok_or_else(problem)
    });
    let (a, b) = (a?, b?);
    call.report(Failure::new(format!("compared {a} with {b}")).routine());
    Ok(Value::truth(a.cmp(&b) == wanted))
}

fn stdout(call: &mut Call<'_, '_>) -> Outcome {
    for index in 0..call.count() {
        let text = call.text(index)?;
        call.session.system.write_standard_output(&text);
    }
    call.keep_clues();
    Ok(Value::empty())
}

fn sleep(call: &mut Call<'_, '_>) -> Outcome {
    let seconds = call.text(0)?;
    call.session.system.sleep(Duration::from_secs(
        numbers::leading_integer::<u32>(&seconds)
            .unwrap_or(0)
            .into(),
    ));
    call.keep_clues();
    Ok(Value::Text(seconds))
}
