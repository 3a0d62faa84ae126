//! A report as text with source snippets, or as JSON.

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use anstream::stream::RawStream;
use anstream::{AutoStream, ColorChoice};

use super::report::{Diagnostic, Report, Severity};
use crate::host::json::string as quoted;
use crate::host::terminal::counted;

impl Report {
    /// In colour if `stream` is a terminal, or as `NO_COLOR` and `CLICOLOR_FORCE` say.
    pub fn for_people<S: RawStream>(&self, stream: &S) -> String {
        let renderer = match AutoStream::choice(stream) {
            ColorChoice::Never => Renderer::plain(),
            _ => Renderer::styled(),
        };
        let render = |diagnostic| renderer.render(&[group(diagnostic)]) + "\n\n";
        let listed = String::from_iter(self.listed.iter().map(render));
        let (errors, warnings) = (
            counted(self.errors, "error"),
            counted(self.warnings, "warning"),
        );
        let unlisted = match self.errors + self.warnings - self.listed.len() {
            0 => String::new(),
            count => format!(" ({count} not listed)"),
        };
        let notes = String::from_iter(self.notes.iter().map(|note| format!("note: {note}\n")));
        format!(
            "{listed}{notes}{}: {errors}, {warnings}{unlisted}\n",
            self.subject
        )
    }

    fn json(&self, diagnostic: &Diagnostic) -> String {
        let place = diagnostic.place.as_ref();
        let severity = match diagnostic.severity {
            Severity::Error => "error",
            Severity::Warning => "warning",
        };
        let fields = [
            ("severity", Some(quoted(severity))),
            ("code", Some(quoted(diagnostic.code))),
            ("message", Some(quoted(&diagnostic.message))),
            ("help", diagnostic.help.as_deref().map(quoted)),
            (
                "file",
                Some(quoted(place.map_or(&self.subject, |place| &place.file))),
            ),
            ("line", place.map(|place| place.line.to_string())),
            (
                "column",
                place.and_then(|place| Some(place.column?.to_string())),
            ),
        ];
        let fields =
            fields.map(|(key, value)| format!("\"{key}\": {}", value.as_deref().unwrap_or("null")));
        format!("{{{}}}", fields.join(", "))
    }
}

/// One object for all the reports, with a line for each diagnostic.
pub fn as_json(reports: &[Report]) -> String {
    let (mut errors, mut warnings, mut lines, mut notes) = (0, 0, Vec::new(), Vec::new());
    for report in reports {
        (errors, warnings) = (errors + report.errors, warnings + report.warnings);
        lines.extend(
            report
                .listed
                .iter()
                .map(|it| format!("\n  {}", report.json(it))),
        );
        notes.extend(
            report
                .notes
                .iter()
                .map(|note| quoted(&format!("{}: {note}", report.subject))),
        );
    }
    let notes = match notes.is_empty() {
        true => String::new(),
        false => format!("\"notes\": [{}], ", notes.join(", ")),
    };
    let lines = lines.join(",");
    format!(
        "{{\"errors\": {errors}, \"warnings\": {warnings}, {notes}\"diagnostics\": [{lines}\n]}}\n"
    )
}

fn group(diagnostic: &Diagnostic) -> Group<'_> {
    let level = match diagnostic.severity {
        Severity::Error => Level::ERROR,
        Severity::Warning => Level::WARNING,
    };
    let mut group = Group::with_title(level.primary_title(&diagnostic.message).id(diagnostic.code));
    if let Some(place) = &diagnostic.place {
        group = match &place.quote {
            Some(quote @ [before, within, _]) => {
                let mark = AnnotationKind::Primary.span(before.len()..before.len() + within.len());
                let snippet = Snippet::source(quote.concat()).line_start(place.line);
                group.element(snippet.path(&place.file).annotation(mark))
            }
            None => group.element(Origin::path(&place.file).line(place.line)),
        };
    }
    group.elements(diagnostic.help.iter().map(|help| Level::HELP.message(help)))
}
