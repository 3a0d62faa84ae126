//! What recovery would have seen.

use std::cell::RefCell;
use std::io::{self, Write};
use std::rc::Rc;

#[derive(Debug)]
pub struct Seen {
    pub status: i32,
    /// Every line of the pipe.
    pub pipe: Vec<String>,
}

impl Seen {
    pub fn new(status: i32, pipe: &[u8]) -> Self {
        let pipe = String::from_utf8_lossy(pipe)
            .lines()
            .map(str::to_owned)
            .collect();
        Self { status, pipe }
    }

    pub fn screen(&self) -> String {
        let lines = self
            .pipe
            .iter()
            .filter_map(|line| line.strip_prefix("ui_print "));
        lines.collect::<Vec<_>>().join("\n")
    }

    /// The lines that are neither text nor progress.
    pub fn commands(&self) -> Vec<&str> {
        let is_shown = |line: &str| {
            ["ui_print", "set_progress"]
                .iter()
                .any(|verb| line.starts_with(verb))
        };
        self.pipe
            .iter()
            .map(String::as_str)
            .filter(|line| !is_shown(line))
            .collect()
    }

    #[track_caller]
    pub fn expect(&self, status: i32, screen: &str) {
        assert_eq!((self.status, self.screen().as_str()), (status, screen));
    }
}

#[derive(Clone, Default)]
pub struct Recorder(Rc<RefCell<Vec<u8>>>);

impl Recorder {
    pub fn seen(&self, status: i32) -> Seen {
        Seen::new(status, &self.0.borrow())
    }
}

impl Write for Recorder {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
