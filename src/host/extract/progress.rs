//! The pipe's other end while extracting: a bar for each image, and text kept for a failure.

use std::io::{self, Write};

use indicatif::ProgressBar;

use crate::host::screen::Commands;
use crate::host::terminal;

const BAR_STEPS: u64 = 1000;
const KEPT_LINES: usize = 40;

#[derive(Default)]
pub struct Progress {
    commands: Commands,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn start(&mut self, label: String) {
        let lines = std::mem::take(&mut self.commands.lines);
        self.commands = Commands::default();
        self.commands.lines = lines;
        self.commands.feed(b"progress 1 0\n");
        self.bar = None;
        self.bar = Some(terminal::progress_bar(label, BAR_STEPS));
    }

    /// The last lines that the phone would have shown.
    pub fn lines(&self) -> &[String] {
        &self.commands.lines
    }
}

impl Write for Progress {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.commands.feed(bytes);
        let lines = &mut self.commands.lines;
        lines.drain(..lines.len().saturating_sub(KEPT_LINES));
        if let Some(bar) = &self.bar {
            bar.set_position((self.commands.progress * BAR_STEPS as f64) as u64);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
