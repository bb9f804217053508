//! Measures the TUI from outside, in a pseudo-terminal: the first frame, each key, and idle CPU.
//!
//! `cargo run --example tui-latency -- target/release/dufs-inspect IMAGE`. Linux only. The image
//! is not written to.

#[allow(dead_code)]
#[path = "../tests/cli/tui/terminal.rs"]
mod terminal;

use std::error::Error;
use std::time::{Duration, Instant};

use portable_pty::CommandBuilder;
use terminal::Terminal;

const RUNS: usize = 5;
/// A frame has ended when nothing follows for this long.
const QUIET: Duration = Duration::from_millis(40);
const IDLE: Duration = Duration::from_secs(5);

/// Each character is a key; `\x06` and `\x02` are a page down and up.
const JOURNEYS: [(&str, &str); 5] = [
    ("Files", "jjljj\x06\x06\x02hhg*\x06Gk\r\x7fge\x7fG"),
    ("Hex", "2jl\x06Gfg\x06\x06]]}}\r\x7f\x06\x06Gg"),
    ("Map", "3ljj\x06g]]][++++++++++]]\x06Gg-----"),
    ("Findings", "4jGg"),
    ("Volume", "5jjGgJ?\x06?1"),
];

/// The time from the key to the last byte of the frame that answers it.
fn answer(terminal: &mut Terminal, key: char) -> Duration {
    let pressed = Instant::now();
    terminal.send(&key.to_string());
    // Every key draws a frame, if only an empty one.
    terminal.read(IDLE);
    let mut taken = pressed.elapsed();
    while terminal.read(QUIET) {
        taken = pressed.elapsed();
    }
    taken
}

/// The nanoseconds that all threads of a process have run for.
fn cpu_time(process: u32) -> Result<u64, Box<dyn Error>> {
    let mut total = 0;
    for task in std::fs::read_dir(format!("/proc/{process}/task"))? {
        let figures = std::fs::read_to_string(task?.path().join("schedstat"))?;
        total += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(total)
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

fn main() -> Result<(), Box<dyn Error>> {
    let words: Vec<_> =
        std::env::args_os().skip(1).map(std::fs::canonicalize).collect::<Result<_, _>>()?;
    if words.len() != 2 {
        return Err("usage: tui-latency DUFS-INSPECT IMAGE".into());
    }
    let (mut first_frame, mut first_tree, mut idle) = (Vec::new(), Vec::new(), 0);
    let mut keys =
        JOURNEYS.map(|(_, keys)| keys.chars().map(|key| (key, Vec::new())).collect::<Vec<_>>());
    for _ in 0..RUNS {
        let started = Instant::now();
        let mut terminal = Terminal::start(
            CommandBuilder::from_argv(words.iter().map(Into::into).collect()),
            160,
            50,
        );
        terminal.sees("q quit");
        first_frame.push(started.elapsed());
        terminal.sees("size runs");
        first_tree.push(started.elapsed());
        while terminal.read(QUIET) {}
        for (key, times) in keys.iter_mut().flatten() {
            times.push(answer(&mut terminal, *key));
        }
        let process = terminal.child.process_id().ok_or("the program has ended")?;
        let before = cpu_time(process)?;
        std::thread::sleep(IDLE);
        idle += cpu_time(process)? - before;
    }
    println!("first frame  {:.1?}", median(first_frame));
    println!("file tree    {:.1?}", median(first_tree));
    for ((view, _), keys) in JOURNEYS.iter().zip(keys) {
        let worst = keys.iter().flat_map(|(_, times)| times).max().copied().unwrap_or_default();
        let slowest = keys.into_iter().map(|(key, times)| (median(times), key)).max();
        let (time, key) = slowest.unwrap_or_default();
        println!(
            "{view:12} slowest key {key:?}: median {time:.1?}; worst press of any key {worst:.1?}"
        );
    }
    println!("idle         {idle} ns of CPU in {:?}", IDLE * RUNS as u32);
    Ok(())
}
