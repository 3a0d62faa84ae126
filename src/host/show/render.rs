//! A summary on one screen, or whole as JSON.

use std::collections::BTreeMap;

use indicatif::HumanBytes;

use super::{Planned, Row, Summary};
use crate::host::json;
use crate::plan::Branch;

/// Lines in a section.
const MOST_LINES: usize = 10;
const WIDTH: usize = 110;

impl Summary {
    /// Each with its heading and its key in JSON.
    fn sections(&self) -> [(&'static str, &'static str, &[Row]); 4] {
        [
            ("Accepts", "requirements", &self.requirements),
            ("Partitions", "partitions", &self.partitions),
            ("Files", "files", &self.files),
            ("Programs", "programs", &self.programs),
        ]
    }
}

/// Numbers the open tests from 1, in the order in which they come up.
struct Conditions<'a> {
    planned: Planned<'a>,
    numbers: BTreeMap<usize, usize>,
    /// The tests' indices in the plan.
    listed: Vec<usize>,
}

impl<'a> Conditions<'a> {
    fn new(planned: Planned<'a>) -> Self {
        let (numbers, listed) = Default::default();
        Self {
            planned,
            numbers,
            listed,
        }
    }

    fn number(&mut self, branch: Branch) -> usize {
        *self.numbers.entry(branch.test).or_insert_with(|| {
            self.listed.push(branch.test);
            self.listed.len()
        })
    }

    fn as_text(&mut self, branch: Option<Branch>) -> String {
        branch.map_or_else(String::new, |branch| {
            let word = if branch.truth { "if" } else { "unless" };
            format!("  {word} [{}]", self.number(branch))
        })
    }

    fn as_json(&mut self, branch: Option<Branch>) -> String {
        branch.map_or("null".into(), |branch| {
            format!(
                "{{\"test\": {}, \"is\": {}}}",
                self.number(branch),
                branch.truth
            )
        })
    }

    /// Describes the tests that have come up, and those that they lie in, up to `most` of them.
    fn describe(
        &mut self,
        most: usize,
        line: impl Fn(&mut Self, usize, usize, String, Option<Branch>) -> String,
    ) -> Vec<String> {
        let mut lines = Vec::new();
        while let Some(&index) = self.listed.get(lines.len()).filter(|_| lines.len() < most) {
            let (planned, number) = (self.planned, lines.len() + 1);
            let test = &planned.plan.tests[index];
            lines.push(line(
                self,
                number,
                planned.source.line(test.span),
                planned.quoted(test.span),
                test.within,
            ));
        }
        lines
    }
}

fn shortened(text: String, is_whole: bool) -> String {
    match text.char_indices().nth(WIDTH) {
        Some((end, _)) if !is_whole => format!("{}...", &text[..end]),
        _ => text,
    }
}

/// Rows that differ only in their subjects share a line.
fn grouped(rows: &[Row]) -> Vec<Vec<&Row>> {
    let (mut groups, mut places) = (Vec::<Vec<&Row>>::new(), BTreeMap::new());
    for row in rows {
        let is_plain = row.detail.is_empty()
            && row.bytes.is_none()
            && !matches!(row.action, "" | "runs")
            && !row.subject.contains(' ');
        let key = (
            row.action,
            row.branch,
            (!is_plain).then_some((&row.subject, &row.detail, row.bytes)),
        );
        let place = *places.entry(key).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        if groups[place]
            .last()
            .is_none_or(|last| last.subject != row.subject)
        {
            groups[place].push(row);
        }
    }
    groups
}

fn line(group: &[&Row], is_whole: bool) -> String {
    let mut width = 0;
    let fits = |row: &&&Row| {
        width += row.subject.len() + 2;
        is_whole || width < WIDTH - 40
    };
    let count = group.iter().take_while(fits).count().max(1);
    let subjects = Vec::from_iter(group[..count].iter().map(|row| row.subject.as_str()));
    let (first, mut text) = (group[0], subjects.join(", "));
    if count < group.len() {
        text += &format!(" and {} more", group.len() - count);
    }
    let size = first.bytes.map(|bytes| HumanBytes(bytes).to_string());
    let notes = Vec::from_iter(
        size.iter()
            .chain([&first.detail])
            .filter(|it| !it.is_empty())
            .map(String::as_str),
    );
    if !notes.is_empty() {
        text += &format!(" ({})", notes.join(", "));
    }
    let text = format!("{} {text}", first.action).trim_start().to_owned();
    // What a phone must be is not to be cut short.
    shortened(text, is_whole || first.action.is_empty())
}

pub(super) fn as_text(planned: Planned<'_>, summary: &Summary, is_whole: bool) -> String {
    let (mut text, mut conditions) = (String::new(), Conditions::new(planned));
    let most = if is_whole { usize::MAX } else { MOST_LINES };
    let rest = |count: usize| match count.saturating_sub(most) {
        0 => String::new(),
        more => format!("  and {more} more: see --all\n"),
    };
    for (index, (heading, _, rows)) in summary.sections().into_iter().enumerate() {
        let groups = grouped(rows);
        // A partition that is left off the screen could be the one that matters.
        let most = if heading == "Partitions" {
            usize::MAX
        } else {
            most
        };
        match (groups.is_empty(), index) {
            (true, 0) => text += "Accepts\n  any phone: the script tests nothing about it\n",
            (true, _) => {}
            (false, _) => text += &format!("{heading}\n"),
        }
        for group in groups.iter().take(most) {
            text += &format!(
                "  {}{}\n",
                line(group, is_whole),
                conditions.as_text(group[0].branch)
            );
        }
        if groups.len() > most {
            text += &rest(groups.len());
        }
    }
    let tests = conditions.describe(most, |conditions, number, line, test, within| {
        format!(
            "  [{number}] line {line}: {}{}\n",
            shortened(test, is_whole),
            conditions.as_text(within)
        )
    });
    if !tests.is_empty() {
        text += &format!(
            "Depends on\n{}{}",
            tests.concat(),
            rest(conditions.listed.len())
        );
    }
    if summary.programs.iter().any(|row| row.action != "aborts:") {
        text += "A program or a vendor function may change anything else.\n";
    }
    text
}

pub(super) fn as_json(planned: Planned<'_>, summary: &Summary) -> String {
    let mut conditions = Conditions::new(planned);
    let array = |key: &str, items: Vec<String>| {
        let items = Vec::from_iter(items.iter().map(|item| format!("\n    {item}")));
        format!("\n  \"{key}\": [{}]", items.join(","))
    };
    let mut members = Vec::new();
    for (_, key, rows) in summary.sections() {
        let object = |row: &Row| {
            format!(
                "{{\"line\": {}, \"action\": {}, \"subject\": {}, \"detail\": {}, \"bytes\": {}, \"depends_on\": {}}}",
                row.line,
                json::string(row.action),
                json::string(&row.subject),
                json::string(&row.detail),
                row.bytes.map_or("null".into(), |bytes| bytes.to_string()),
                conditions.as_json(row.branch),
            )
        };
        members.push(array(key, rows.iter().map(object).collect()));
    }
    let tests = conditions.describe(usize::MAX, |conditions, number, line, test, within| {
        let (test, within) = (json::string(&test), conditions.as_json(within));
        format!(
            "{{\"test\": {number}, \"line\": {line}, \"text\": {test}, \"depends_on\": {within}}}"
        )
    });
    members.push(array("tests", tests));
    format!("{{{}\n}}\n", members.join(","))
}
