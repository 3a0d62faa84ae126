//! The command pipe. Nothing that a script says can become a command of its own.

use std::io::Write;
use std::time::{Duration, Instant};

use super::Cause;

/// TWRP shows 511 bytes of a line, and every host takes what passes 1023 as a new command.
const MAX_TEXT: usize = 500;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

pub struct Pipe {
    /// Gone once a write has failed: losing the screen must not stop an install halfway.
    out: Option<Box<dyn Write>>,
    api: u8,
    needs_line_ends: bool,
    host_logs_screen: bool,
    last_progress: Option<Instant>,
    position: f64,
}

impl Pipe {
    /// `out` should be unbuffered, since child programs write to the same pipe.
    pub fn new(out: Box<dyn Write>, api: u8, needs_line_ends: bool) -> Self {
        Self {
            out: Some(out),
            api,
            needs_line_ends,
            host_logs_screen: false,
            last_progress: None,
            position: 0.0,
        }
    }

    /// For a recovery that copies each `ui_print` to its log itself.
    pub(crate) fn leave_log_to_host(&mut self) {
        self.host_logs_screen = true;
    }

    fn send(&mut self, command: &str, text: &[u8]) {
        let mut line = Vec::from(command);
        if !text.is_empty() {
            line.push(b' ');
            let harmless = |&byte| {
                if matches!(byte, b'\n' | b'\r' | 0) {
                    b' '
                } else {
                    byte
                }
            };
            line.extend(text.iter().take(MAX_TEXT).map(harmless));
        }
        line.push(b'\n');
        if let Some(Err(error)) = self.out.as_mut().map(|out| out.write_all(&line)) {
            log::warn!("going on without recovery's pipe: {error}");
            self.out = None;
        }
    }

    /// Shows text on the screen, and sees that it reaches the log.
    pub fn print(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.host_logs_screen || self.out.is_none() {
            log::info!("{}", String::from_utf8_lossy(text));
        }
        let lines = text.split(|&byte| byte == b'\n');
        let mut lines = lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line));
        if lines.clone().all(<[u8]>::is_empty) {
            return self.send("ui_print", b"");
        }
        while let Some(mut line) = lines.find(|line| !line.is_empty()) {
            while !line.is_empty() {
                let piece;
                (piece, line) = line.split_at(piece_length(line));
                self.send("ui_print", piece);
            }
            if self.needs_line_ends {
                self.send("ui_print", b"");
            }
        }
    }

    /// Starts a stretch of the progress bar, which fills by itself over `seconds` unless that is 0.
    pub fn start_progress(&mut self, fraction: f64, seconds: i32) {
        self.position = 0.0;
        self.send("progress", format!("{fraction:.6} {seconds}").as_bytes());
    }

    /// Moves the bar within its current stretch.
    pub fn set_progress(&mut self, fraction: f64) {
        let fraction = fraction.clamp(0.0, 1.0);
        self.send("set_progress", format!("{fraction:.6}").as_bytes());
        (self.last_progress, self.position) = (Some(Instant::now()), fraction);
    }

    /// Where the bar was last put within its current stretch.
    pub(super) fn position(&self) -> f64 {
        self.position
    }

    /// [`Self::set_progress`] for busy loops: at most 20 times a second, and at the end.
    pub fn report_progress(&mut self, done: u64, total: u64) {
        let is_due = self
            .last_progress
            .is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL);
        if total > 0 && (is_due || done == total) {
            self.set_progress(done as f64 / total as f64);
        }
    }

    /// Passes on a command of another updater, which was told API 3 whatever this recovery has.
    pub(crate) fn forward(&mut self, command: &str, text: &[u8]) {
        if command.len() <= MAX_TEXT && (command != "log" || self.api >= 3) {
            self.send(command, text);
        }
    }

    pub fn wipe_cache(&mut self) {
        self.send("wipe_cache", b"");
    }

    pub fn enable_reboot(&mut self) {
        self.send("enable_reboot", b"");
    }

    pub fn takes_firmware(&self) -> bool {
        self.api < 3
    }

    /// Asks the recovery to flash firmware after the install.
    pub fn request_firmware(&mut self, kind: &[u8], file: &[u8]) {
        self.send("firmware", &[kind, file].join(&b' '));
    }

    /// Adds a line to recovery's `last_install` record. Older recoveries would show an error instead.
    pub fn record(&mut self, key: &str, value: u64) {
        if self.api >= 3 {
            self.send("log", format!("{key}: {value}").as_bytes());
        }
    }

    /// Reports an abort's numbers, and asks for another attempt if the cause deserves one.
    pub fn record_abort(&mut self, error_code: u64, cause: Option<Cause>) {
        self.record("error", error_code);
        if let Some(cause) = cause {
            self.record("cause", cause as u64);
            if cause.deserves_retry() && self.api >= 3 {
                self.send("retry_update", b"");
            }
        }
    }
}

/// How much of a line to send at once, without cutting a UTF-8 character in two.
fn piece_length(line: &[u8]) -> usize {
    if line.len() <= MAX_TEXT {
        return line.len();
    }
    let starts_character = |&at: &usize| line[at] & 0xc0 != 0x80;
    (MAX_TEXT - 3..=MAX_TEXT)
        .rfind(starts_character)
        .unwrap_or(MAX_TEXT)
}
