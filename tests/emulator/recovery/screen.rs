//! Reads the updater's pipe as AOSP's recovery does, and reports what the screen would show.

use std::io::{self, BufRead, Read};

/// Recovery takes the rest of a longer line for another command.
const MAX_LINE: u64 = 1023;

/// What the updater asked to have done after it succeeds.
#[derive(Default)]
pub struct Requests {
    pub wipe_cache: bool,
}

/// `progress` claims the next stretch of the bar, and `set_progress` moves within it.
#[derive(Default)]
struct Bar {
    stretch_start: f64,
    stretch_length: f64,
    percent: u32,
}

impl Bar {
    fn begin(&mut self, arguments: &str) -> Option<()> {
        let (length, seconds) = arguments.split_once(' ')?;
        seconds.parse::<i32>().ok()?;
        self.stretch_start += self.stretch_length;
        self.stretch_length = length.parse().ok()?;
        self.set("0")
    }

    fn set(&mut self, fraction: &str) -> Option<()> {
        let fraction = fraction.parse::<f64>().ok()?.clamp(0.0, 1.0);
        let position = self.stretch_start + self.stretch_length * fraction;
        let percent = (position.min(1.0) * 100.0).round() as u32;
        if percent > self.percent {
            self.percent = percent;
            println!("progress {percent}");
        }
        Some(())
    }
}

pub fn follow(mut pipe: impl BufRead) -> io::Result<Requests> {
    let (mut bar, mut requests) = (Bar::default(), Requests::default());
    loop {
        let mut line = Vec::new();
        if pipe.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
            return Ok(requests);
        }
        let line = String::from_utf8_lossy(&line);
        let line = line.trim();
        let (command, arguments) = line.split_once(' ').unwrap_or((line, ""));
        match command {
            "ui_print" => println!("print {}", arguments.trim()),
            "progress" if bar.begin(arguments).is_some() => {}
            "set_progress" if bar.set(arguments).is_some() => {}
            "wipe_cache" => requests.wipe_cache = true,
            // A sideload is never retried.
            "log" | "retry_update" | "clear_display" | "enable_reboot" => eprintln!("{line}"),
            "" => {}
            _ => println!("print E: bad command from the updater: {line}"),
        }
    }
}
