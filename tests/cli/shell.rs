//! `dufs-edit shell`, as a script and on a terminal.

use portable_pty::CommandBuilder;

use crate::common::{Scratch, noise};
use crate::tui::terminal::Terminal;

const SCRIPT: &str = "\
# Quotes, comments and relative paths
mkdir -p '/new dir/größe'
cd \"new dir\"   # not to the end of the name
put tree/hello.txt größe/../a\\ b
write tree/hello.txt 'a b' --at 7
mv /docs .
mkdir /docs
rm -r docs/old

pwd
ls
cat 'a b'
";

const PRINTED: &str = "/new dir\na b\ndocs/\ngröße/\nHello, Hello, world\n";

#[test]
fn a_script_runs_alike_however_it_was_saved() {
    let crlf = SCRIPT.replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let forms: [Vec<u8>; 7] = [
        SCRIPT.into(),
        SCRIPT.trim_end().replace('\n', "\r").into(),
        format!("\u{FEFF}{crlf}").into(),
        format!("{crlf}exit\r\nnonsense").into(),
        utf16(&format!("\u{FEFF}{crlf}"), u16::to_le_bytes),
        utf16(&format!("\u{FEFF}{SCRIPT}"), u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
    ];
    for (index, script) in forms.into_iter().enumerate() {
        let scratch = Scratch::with_card();
        assert_eq!(
            scratch.feed("dufs-edit shell card.img", script).exits(0).text(),
            PRINTED,
            "{index}"
        );
        scratch.run("dufs-fsck --strict card.img").exits(0);
        let moved = scratch.run("dufs-inspect cat card.img /new\\x20dir/docs/big.bin").exits(0);
        assert!(moved.stdout == noise(1, 20_000));
    }
}

#[test]
fn an_error_names_its_line_and_changes_nothing() {
    let scratch = Scratch::with_card();
    let before = scratch.read("card.img");
    for (line, cause) in [
        ("rm /missing", "no entry named 'missing'"),
        ("rm /docs", "add -r"),
        ("rm -r ''", "root"),
        ("cd /hello.txt", "not a directory"),
        ("cat /docs", "not a file"),
        ("put nowhere /x", "cannot read nowhere"),
        ("put - /x", "standard input"),
        ("get /hello.txt tree/hello.txt", "never overwritten"),
        ("resize /hello.txt 1G", "no space"),
        ("resize /hello.txt large", "large"),
        ("mkdir card.img /x", "take no IMAGE"),
        ("mkdri /x", "mkdir"),
        ("mkdir 'open", "quote"),
    ] {
        let ran = scratch
            .feed("dufs-edit shell card.img", format!("mkdir /first\r\n\r\n{line}\r\nmkdir /last"));
        ran.exits(8).says("line 3: ").says(cause);
        assert!(
            scratch.read("card.img") == before && !scratch.path("card.img.undo").exists(),
            "{line}"
        );
    }
    scratch.feed("dufs-edit shell card.img", before).exits(8).says("not text");
    scratch.damage("card.img", 0);
    scratch.feed("dufs-edit shell card.img", "mkdir /x").exits(4).says("--repair");
}

#[test]
fn get_copies_out_what_the_lines_before_it_left() {
    let scratch = Scratch::with_card();
    scratch.write(
        "script",
        "append - /hello.txt\nget hello.txt copy\nget -r /docs out\nget /docs/big.bin",
    );
    scratch.feed("dufs-edit shell card.img script", "more").exits(0);
    assert_eq!(scratch.read("copy"), b"Hello, world\nmore");
    assert!(scratch.tree("out/docs") == scratch.tree("tree/docs"));
    assert!(scratch.read("big.bin") == noise(1, 20_000));
}

#[test]
fn a_script_can_unbake_change_and_bake_again() {
    let scratch = Scratch::with_card();
    scratch.feed("dufs-edit shell card.img", "rm /hello.txt\nbake").exits(0);
    let baked = scratch.read("card.img").len();
    scratch.feed("dufs-edit shell card.img", "ls\nmkdir /x").exits(8).says("unbake");
    scratch.feed("dufs-edit shell card.img", "unbake\nput tree/hello.txt /\nbake").exits(0);
    assert_eq!(scratch.read("card.img").len(), baked + 512);
    scratch.run("dufs-fsck --strict card.img").exits(0);
    scratch.run("dufs-inspect extract card.img copy").exits(0);
    assert!(scratch.tree("copy") == scratch.tree("tree"));
}

#[test]
fn a_hard_link_keeps_what_was_written_through_the_name_that_is_removed() {
    let scratch = Scratch::new();
    scratch.make_hard_link();
    scratch.feed("dufs-edit shell v.img", "append linked a\nrm a\nappend linked b").exits(0);
    assert_eq!(scratch.run("dufs-inspect cat v.img /b").text(), "linked".repeat(3));
    scratch.run("dufs-fsck --strict v.img").exits(0);
}

#[test]
fn on_a_terminal_each_line_is_a_job_with_completion_and_history() {
    let scratch = Scratch::with_card();
    let start = || {
        let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_dufs-edit"));
        command.args(["shell", "card.img"]);
        command.cwd(scratch.path(""));
        command.env("XDG_STATE_HOME", scratch.path("state"));
        let mut terminal = Terminal::start(command, 100, 40);
        terminal.sees("card.img:/> ");
        terminal
    };
    // Keys that come while a line is at work meet a terminal that is not in raw mode.
    let enter = |terminal: &mut Terminal, keys: &str| {
        let prompts = |screen: &vt100::Screen| screen.contents().matches("card.img:/").count();
        let before = prompts(terminal.parser.screen());
        terminal.send(keys).send("\r").until("a new prompt", |screen| prompts(screen) > before);
    };
    let mut terminal = start();
    enter(&mut terminal, "cd do\to\t");
    terminal.sees("card.img:/docs/old> ");
    enter(&mut terminal, "pu\ttr\the\t 'a b'");
    scratch.run("dufs-inspect ls card.img /docs/old").exits(0).prints("a b");
    enter(&mut terminal, "rm missing");
    enter(&mut terminal, "cat a\t");
    terminal.sees("no entry named 'missing'").sees("Hello, world");
    assert_eq!(terminal.send("\x04").end(), 0);

    let mut terminal = start();
    terminal.send("\x1b[A").sees("cat a\\ b");
    assert_eq!(terminal.send("\x15exit\r").end(), 0);
}

#[test]
fn the_current_directory_follows_a_move_also_of_case_alone() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M").exits(0);
    scratch.write("host", "kept");
    let script =
        "mkdir -p a/b\ncd a/b\nput host f\nmv /a /c\nmkdir -p /a/b\npwd\nmv /c /C\nmv f F\npwd\nls";
    assert_eq!(scratch.feed("dufs-edit shell v.img", script).exits(0).text(), "/c/b\n/C/b\nF\n");
    scratch.run("dufs-inspect ls -R v.img").prints("/C/b/F");
}
