//! The pipe's other end while extracting: a bar for each image, and text kept for a failure.

use std::io::{self, Write};

use indicatif::ProgressBar;

use crate::host::screen::{Commands, keep_last};
use crate::host::terminal;

const BAR_STEPS: u64 = 1000;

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
        self.stop();
        self.bar = Some(terminal::progress_bar(label, BAR_STEPS));
    }

    pub fn stop(&mut self) {
        self.bar = None;
    }

    /// The last lines that the phone would have shown.
    pub fn lines(&self) -> &[String] {
        &self.commands.lines
    }
}

impl Write for Progress {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.commands.feed(bytes);
        keep_last(&mut self.commands.lines);
        if let Some(bar) = &self.bar {
            bar.set_position((self.commands.progress * BAR_STEPS as f64) as u64);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
