//! Measures the TUI from outside, in a pseudo-terminal: the first frame, each key, idle CPU and
//! the planning of a repair.
//!
//! `cargo run --example tui-latency -- target/dist/dufs-inspect IMAGE [LOG]`. With a log of
//! writes, it measures the steps of the timeline. Linux only. The image is not written to.

#[allow(dead_code)]
#[path = "../tests/cli/tui/terminal.rs"]
mod terminal;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use portable_pty::CommandBuilder;
use terminal::Terminal;

const RUNS: usize = 5;
/// A frame has ended when nothing follows for this long.
const QUIET: Duration = Duration::from_millis(40);
const IDLE: Duration = Duration::from_secs(2);
/// The part of a log that is stepped through.
const FIRST_STEP: usize = 100;
const STEPS: usize = 30;

/// Each character is a key; `\x06` and `\x02` are a page down and up.
const JOURNEYS: [(&str, &str); 5] = [
    ("Files", "jjljj\x06\x06\x02hhg*\x06Gk\r\x7fge\x7fGaaaA"),
    ("Hex", "2jl\x06Gfg\x06\x06]]}}\r\x7f\x06\x06Gg"),
    ("Map", "3ljj\x06g]]][++++++++++]]\x06Gg-----"),
    ("Findings", THROUGH_A_FLOOD),
    ("Volume", "5jjGgJ?\x06?1"),
];
/// Unfolds the last finding and the first ones, and pages through them.
const THROUGH_A_FLOOD: &str = "4Glgjjlgjlgl\x06\x06\x06G\x02\x02kg";

/// How long something took: by the clock, and on the processor, which a busy machine disturbs less.
#[derive(Clone, Copy)]
struct Taken {
    wall: Duration,
    /// Of the thread that draws.
    cpu: Duration,
}

#[derive(Default)]
struct Figures(Vec<(String, Vec<Taken>)>);

impl Figures {
    /// Adds a run's figure, which is the worst of `samples`.
    fn add(&mut self, name: &str, samples: &[Taken]) {
        let worst = |of: fn(&Taken) -> Duration| samples.iter().map(of).max().unwrap_or_default();
        let taken = Taken { wall: worst(|taken| taken.wall), cpu: worst(|taken| taken.cpu) };
        match self.0.iter_mut().find(|(known, _)| known == name) {
            Some((_, runs)) => runs.push(taken),
            None => self.0.push((name.into(), vec![taken])),
        }
    }

    fn print(&self) {
        println!("{:28}{:>12}{:>16}", format!("median of {RUNS} runs"), "clock", "drawing thread");
        for (name, runs) in &self.0 {
            let wall = median(runs.iter().map(|run| run.wall).collect());
            let cpu = median(runs.iter().map(|run| run.cpu).collect());
            println!("{name:28}{wall:>12.1?}{cpu:>16.1?}");
        }
    }
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

/// How long the task with this directory in /proc has run for; zero if it has ended.
fn run_time(task: &Path) -> Duration {
    let figures = std::fs::read_to_string(task.join("schedstat")).unwrap_or_default();
    Duration::from_nanos(figures.split(' ').next().and_then(|word| word.parse().ok()).unwrap_or(0))
}

struct Program {
    terminal: Terminal,
    /// Its directory in /proc, which is also that of its first thread.
    process: PathBuf,
}

impl Program {
    fn all_threads(&self) -> std::io::Result<Duration> {
        self.process.join("task").read_dir()?.map(|task| Ok(run_time(&task?.path()))).sum()
    }

    fn since(&self, (started, cpu): (Instant, Duration)) -> Taken {
        Taken { wall: started.elapsed(), cpu: run_time(&self.process).saturating_sub(cpu) }
    }

    fn send(&mut self, keys: &str) -> (Instant, Duration) {
        let before = (Instant::now(), run_time(&self.process));
        self.terminal.send(keys);
        before
    }

    /// From the key to the last byte of the frame that answers it.
    fn press(&mut self, key: char) -> Taken {
        let pressed = self.send(&key.to_string());
        // Every key draws a frame, if only an empty one.
        self.terminal.read(IDLE);
        let mut wall = pressed.0.elapsed();
        while self.terminal.read(QUIET) {
            wall = pressed.0.elapsed();
        }
        Taken { wall, ..self.since(pressed) }
    }

    fn journey(&mut self, name: &str, keys: &str, figures: &mut Figures) {
        let presses: Vec<Taken> = keys.chars().map(|key| self.press(key)).collect();
        figures.add(&format!("slowest key in {name}"), &presses);
    }

    fn until(&mut self, keys: &str, text: &str) -> [Taken; 1] {
        let pressed = self.send(keys);
        self.terminal.sees(text);
        [self.since(pressed)]
    }

    /// From the key until the views show the state, in both directions.
    fn timeline(&mut self, figures: &mut Figures) {
        self.until("g", "before write 1");
        for (name, keys) in [("Timeline", "6"), ("Files", "1"), ("Hex", "2"), ("Map", "3")] {
            let mut steps = Vec::new();
            self.until(&format!(":write {FIRST_STEP}\r{keys}"), &format!("write {FIRST_STEP} of"));
            let forward = (FIRST_STEP + 1..=FIRST_STEP + STEPS).map(|write| (".", write));
            let back = (FIRST_STEP..FIRST_STEP + STEPS).rev().map(|write| (",", write));
            for (key, write) in forward.chain(back) {
                steps.extend(self.until(key, &format!("after write {write} of")));
            }
            figures.add(&format!("slowest step in {name}"), &steps);
        }
    }

    fn plan(&mut self, figures: &mut Figures) {
        figures.add("r, to its progress", &self.until("r", "Planning"));
        self.terminal.until("the second stage", |screen| !screen.contents().contains("1/3"));
        // A small volume is planned by now, and Esc leaves its plan instead.
        let pressed = self.send("\x1b");
        self.terminal.until("the views", |screen| {
            screen.contents().contains("r repair") && !screen.contents().contains("Planning")
        });
        figures.add("Esc, while planning", &[self.since(pressed)]);
        figures.add("r, to the plan", &self.until("r", "Afterwards"));
        self.journey("the plan", &THROUGH_A_FLOOD[1..], figures);
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let mut words: Vec<_> =
        std::env::args_os().skip(1).map(std::fs::canonicalize).collect::<Result<_, _>>()?;
    let has_log = words.len() == 3;
    if has_log {
        words.insert(2, "--log".into());
    } else if words.len() != 2 {
        return Err("usage: tui-latency DUFS-INSPECT IMAGE [LOG]".into());
    }
    let (mut figures, mut idle) = (Figures::default(), Duration::ZERO);
    for _ in 0..RUNS {
        let started = (Instant::now(), Duration::ZERO);
        let command = CommandBuilder::from_argv(words.iter().map(Into::into).collect());
        let terminal = Terminal::start(command, 160, 50);
        let id = terminal.child.process_id().ok_or("the program has ended")?;
        let mut program = Program { terminal, process: format!("/proc/{id}").into() };
        program.terminal.sees("q quit");
        figures.add("first frame", &[program.since(started)]);
        if has_log {
            program.terminal.sees("after write");
            figures.add("last state", &[program.since(started)]);
            program.terminal.sees("states damaged");
            figures.add("every verdict", &[program.since(started)]);
            program.timeline(&mut figures);
            continue;
        }
        program.terminal.sees("size runs");
        figures.add("file tree", &[program.since(started)]);
        while program.terminal.read(QUIET) {}
        for (view, keys) in JOURNEYS {
            program.journey(view, keys, &mut figures);
        }
        let before = program.all_threads()?;
        std::thread::sleep(IDLE);
        idle += program.all_threads()?.saturating_sub(before);
        if program.terminal.parser.screen().contents().contains("r repair") {
            program.plan(&mut figures);
        }
    }
    figures.print();
    if !has_log {
        println!("idle: {idle:?} of CPU in {:?}", IDLE * RUNS as u32);
    }
    Ok(())
}
