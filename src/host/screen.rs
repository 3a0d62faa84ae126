//! Recovery's screen, drawn on a terminal from the commands on the updater's pipe.

use std::cell::RefCell;
use std::io::{self, Write};
use std::process::ExitCode;
use std::rc::Rc;

use anyhow::Context;
use indicatif::ProgressBar;

use super::terminal;
use crate::support::text::shown;

/// Recovery reads this much at a time, and takes the rest of a longer line as a new command.
const MAX_COMMAND: usize = 1023;
const BAR_STEPS: u64 = 1000;

/// Show an updater's pipe commands, read from standard input, as recovery would
#[derive(clap::Args)]
#[command(after_help = "Example:\n  printf 'progress 1 0\\nui_print Hello\\n' | edify screen")]
pub struct Arguments {
    /// Where there is no terminal, print the bar as a line for each tenth that it grows
    #[arg(long)]
    bar: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut screen = Screen::new();
    screen.printed_tenths = (arguments.bar && screen.bar.is_hidden()).then_some(0);
    io::copy(&mut io::stdin().lock(), &mut screen).context("cannot show the commands")?;
    for request in screen.finish()? {
        terminal::print(format_args!("The updater asked recovery to {request}.\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Splits a stream into commands, and keeps what they add up to.
#[derive(Default)]
pub struct Commands {
    partial: Vec<u8>,
    /// The start and length of the bar's current stretch.
    stretch: (f64, f64),
    /// From 0 to 1. It never falls.
    pub progress: f64,
    /// Lines of the screen that have not been taken, safe for a terminal.
    pub lines: Vec<String>,
    /// What recovery should do afterwards, such as "wipe the cache".
    pub requests: Vec<String>,
}

impl Commands {
    pub fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if byte != b'\n' {
                self.partial.push(byte);
            }
            if byte == b'\n' || self.partial.len() == MAX_COMMAND {
                self.end_line();
            }
        }
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.partial);
        let mut halves = line.trim_ascii_end().splitn(2, |&byte| byte == b' ');
        let (command, text) = (halves.next().unwrap_or(b""), halves.next().unwrap_or(b""));
        match command {
            b"ui_print" => self.lines.push(harmless(text)),
            b"progress" => {
                self.stretch = (self.stretch.0 + self.stretch.1, fraction(text));
                self.advance(0.0);
            }
            b"set_progress" => self.advance(fraction(text)),
            b"wipe_cache" => self.request("wipe the cache".into()),
            b"retry_update" => self.request("reboot and try again".into()),
            b"firmware" => self.request(format!("flash the firmware {}", shown(text))),
            b"" | b"log" | b"clear_display" | b"enable_reboot" => {}
            _ => self
                .lines
                .push(format!("unknown command [{}]", shown(command))),
        }
    }

    fn advance(&mut self, within: f64) {
        let (start, length) = self.stretch;
        self.progress = (start + length * within).clamp(self.progress, 1.0);
    }

    fn request(&mut self, request: String) {
        const MAX_REQUESTS: usize = 16;
        if !self.requests.contains(&request) && self.requests.len() < MAX_REQUESTS {
            self.requests.push(request);
        }
    }
}

/// Drops all but the lines that would explain a failure.
pub(crate) fn keep_last(lines: &mut Vec<String>) {
    const KEPT_LINES: usize = 40;
    lines.drain(..lines.len().saturating_sub(KEPT_LINES));
}

/// The first word as a number from 0 to 1.
fn fraction(text: &[u8]) -> f64 {
    let word = crate::support::text::words(text).next().unwrap_or_default();
    let number = String::from_utf8_lossy(word).parse::<f64>().ok();
    number
        .filter(|number| !number.is_nan())
        .map_or(0.0, |number| number.clamp(0.0, 1.0))
}

/// Spells out whatever a terminal would obey rather than show.
fn harmless(text: &[u8]) -> String {
    let mut out = String::new();
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let turns_text = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match character {
                '\t' => out.push(' '),
                _ if character.is_control() || turns_text => out.extend(character.escape_default()),
                _ => out.push(character),
            }
        }
        out.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    out
}

/// Write the pipe's bytes to it. Text goes to standard output, above a bar if there is a terminal.
pub struct Screen {
    commands: Commands,
    bar: ProgressBar,
    /// How far the bar has got, if it is printed as lines.
    printed_tenths: Option<usize>,
    last_lines: Vec<String>,
}

impl Default for Screen {
    fn default() -> Self {
        Self::new()
    }
}

impl Screen {
    pub fn new() -> Self {
        Self {
            commands: Commands::default(),
            bar: terminal::progress_bar("Installing", BAR_STEPS),
            printed_tenths: None,
            last_lines: Vec::new(),
        }
    }

    pub(crate) fn last_lines(&self) -> &[String] {
        &self.last_lines
    }

    /// Leaves the bar where it stands, and returns the updater's requests.
    pub fn finish(&mut self) -> io::Result<Vec<String>> {
        self.write_all(b"\n")?;
        self.bar.abandon();
        Ok(std::mem::take(&mut self.commands.requests))
    }

    fn draw(&mut self) -> io::Result<()> {
        let steps = (self.commands.progress * BAR_STEPS as f64).round() as u64;
        self.bar.set_position(steps);
        for line in self.commands.lines.drain(..) {
            self.bar
                .suspend(|| terminal::print(format_args!("{line}\n")))?;
            self.last_lines.push(line);
        }
        keep_last(&mut self.last_lines);
        let tenths = (steps * 10 / BAR_STEPS) as usize;
        if self.printed_tenths.is_some_and(|printed| printed < tenths) {
            self.printed_tenths = Some(tenths);
            terminal::print(format_args!("[{:30}] {tenths}0%\n", "===".repeat(tenths)))?;
        }
        Ok(())
    }
}

impl Write for Screen {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for line in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.commands.feed(line);
            self.draw()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Lets a [`Pipe`](crate::recovery::Pipe) own a writer that its maker still needs afterwards.
pub struct Shared<W>(pub Rc<RefCell<W>>);

impl<W> Shared<W> {
    pub fn new(writer: W) -> Self {
        Self(Rc::new(RefCell::new(writer)))
    }
}

impl<W> Clone for Shared<W> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<W: Write> Write for Shared<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.borrow_mut().flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bar_follows_its_stretches_and_never_falls() {
        let mut commands = Commands::default();
        for (command, expected) in [
            ("set_progress 0.5", 0.0),
            ("progress 0.5 0", 0.0),
            ("set_progress 0.5", 0.25),
            ("set_progress 0.1", 0.25),
            ("set_progress NaN", 0.25),
            ("progress 0.25 10", 0.5),
            ("set_progress 7", 0.75),
            ("progress inf 0", 0.75),
            ("set_progress 1", 1.0),
        ] {
            commands.feed(format!("{command}\n").as_bytes());
            assert_eq!(commands.progress, expected, "{command}");
        }
    }
}
