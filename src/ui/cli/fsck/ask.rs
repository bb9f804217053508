//! `--interactive`: asking about each fix, on standard error and standard input.

use std::io::{self, Write};

use crate::error::{Error, ErrorKind, Result};
use crate::ui::report::FindingReport;
use crate::ui::report::plain::{Paint, render_finding};

#[derive(Default)]
pub struct Asker {
    yes_to_all: bool,
    has_quit: bool,
}

impl Asker {
    pub fn has_quit(&self) -> bool {
        self.has_quit
    }

    pub fn wants(&mut self, volume: &str, finding: &FindingReport) -> Result<bool> {
        let mut preamble =
            format!("\n{volume}: {}", render_finding(finding, Paint { colour: false }));
        while !self.yes_to_all {
            let _ = write!(
                io::stderr(),
                "{}Make this fix? [y]es, [n]o, [a]ll, [q]uit: ",
                std::mem::take(&mut preamble)
            );
            let mut line = String::new();
            let answer = match io::stdin().read_line(&mut line) {
                Ok(1..) => line.trim().to_lowercase(),
                _ => "quit".into(),
            };
            match answer.as_str() {
                "y" | "yes" => return Ok(true),
                "n" | "no" => return Ok(false),
                "a" | "all" => self.yes_to_all = true,
                "q" | "quit" => {
                    self.has_quit = true;
                    let _ = writeln!(io::stderr());
                    return Err(Error::new(ErrorKind::Cancelled, "cancelled; no fix was written"));
                }
                _ => {}
            }
        }
        Ok(true)
    }
}
