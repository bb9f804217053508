//! A program in a real pseudo-terminal, and the screen that it draws.

use std::io::{Read, Write};
use std::num::NonZeroU16;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};

/// Only a program that hangs is silent for this long.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Terminal {
    pub child: Box<dyn Child + Send + Sync>,
    pub master: Box<dyn MasterPty + Send>,
    pub parser: vt100::Parser,
    keyboard: Box<dyn Write + Send>,
    output: Receiver<Vec<u8>>,
}

pub fn size(cols: u16, rows: u16) -> (PtySize, NonZeroU16, NonZeroU16) {
    let some = |cells| NonZeroU16::new(cells).unwrap_or(NonZeroU16::MIN);
    (PtySize { rows, cols, ..PtySize::default() }, some(rows), some(cols))
}

impl Terminal {
    pub fn start(mut command: CommandBuilder, cols: u16, rows: u16) -> Self {
        let (size, rows, cols) = size(cols, rows);
        let pair = native_pty_system().openpty(size).expect("a pseudo-terminal");
        command.env("TERM", "xterm-256color");
        let child = pair.slave.spawn_command(command).expect("the program starts");
        let mut reader = pair.master.try_clone_reader().expect("a reader");
        let (sender, output) = mpsc::channel();
        std::thread::spawn(move || {
            let mut buffer = [0; 1 << 16];
            while let Ok(len @ 1..) = reader.read(&mut buffer)
                && sender.send(buffer[..len].to_vec()).is_ok()
            {}
        });
        let keyboard = pair.master.take_writer().expect("a writer");
        Self {
            child,
            master: pair.master,
            parser: vt100::Parser::new(rows, cols, 0),
            keyboard,
            output,
        }
    }

    pub fn send(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).expect("the program reads its input");
        self
    }

    /// Takes in the next output. False if the program has ended, or is silent for `patience`.
    pub fn read(&mut self, patience: Duration) -> bool {
        self.output.recv_timeout(patience).map(|bytes| self.parser.process(&bytes)).is_ok()
    }

    pub fn until(&mut self, what: &str, is_there: impl Fn(&vt100::Screen) -> bool) -> &mut Self {
        while !is_there(self.parser.screen()) {
            assert!(
                self.read(PATIENCE),
                "never saw {what} in:\n{}",
                self.parser.screen().contents()
            );
        }
        self
    }

    pub fn sees(&mut self, text: &str) -> &mut Self {
        self.until(text, |screen| screen.contents().contains(text))
    }

    /// Reads all that is left, and returns the exit status.
    pub fn end(&mut self) -> u32 {
        loop {
            match self.output.recv_timeout(PATIENCE) {
                Ok(bytes) => self.parser.process(&bytes),
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {
                    panic!("it does not end, and shows:\n{}", self.parser.screen().contents())
                }
            }
        }
        self.child.wait().expect("an exit status").exit_code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            self.child.kill().ok();
        }
    }
}
