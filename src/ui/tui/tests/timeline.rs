//! Journeys through the writes of a log, and between two images.

use insta::assert_snapshot;
use ratatui::prelude::{Modifier, Size};

use super::{CROSS_LINKED, FAT, User, unpacked};
use crate::device::Span;
use crate::job::image::Image;
use crate::ui::tui::app::Subject;
use crate::ui::tui::keys::{BINDINGS, Command};
use crate::ui::tui::timeline::Moment;

const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/crash");

impl User {
    fn opens_example(write: usize) -> Self {
        let image = std::fs::read(format!("{EXAMPLE}/before.img")).unwrap();
        let mut user = Self::starts_on(&image, None, move |path| {
            let log = format!("{EXAMPLE}/writes.log.gz");
            let image = Image::open(path, None)?.with_log(log.as_ref(), Some(write.into()))?;
            Ok(Subject::Image(image.into()))
        });
        user.waits_for_verdicts();
        user
    }

    fn opens_pair(old: &[u8], new: Vec<u8>) -> Self {
        let mut user = Self::starts_on(old, None, move |path| {
            let other = path.with_file_name("new.img");
            std::fs::write(&other, new).unwrap();
            Ok(Subject::Pair([Image::open(path, None)?, Image::open(&other, None)?].into()))
        });
        user.waits_for_verdicts();
        user
    }

    fn moment(&self) -> Moment {
        self.app.document().unwrap().moment.clone().unwrap()
    }

    fn waits_for_verdicts(&mut self) {
        let timeline = self.waits().moment().timeline;
        while timeline.rows().len() <= timeline.states.last() {
            self.app.handle(self.events.recv().unwrap());
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let bytes = self.app.document().unwrap().bytes.clone();
        bytes.bytes(Span::new(0, bytes.len()))
    }
}

#[test]
fn every_step_marks_exactly_the_bytes_that_changed_and_agrees_with_its_row() {
    let mut user = User::opens_example(0);
    for index in 1..=user.moment().timeline.states.last() {
        let old = user.bytes();
        let new = user.presses("j").bytes();
        let (document, moment) = (user.app.document().unwrap(), user.moment());
        let marks = document.marks.as_ref().unwrap();
        let differing = (0..new.len()).filter(|&at| old.get(at).unwrap_or(&0) != &new[at]);
        let differing = Span::merged(differing.map(|at| Span::new(at as u64, 1)).collect());
        assert_eq!((moment.index, &marks.runs), (index, &differing));
        let row = &moment.timeline.rows()[index];
        assert_eq!(row.verdict.faults.is_empty(), !document.has_errors(), "write {index}");
        assert!(row.fields.starts_with(marks.fields.lines.first().map_or("no change", |it| it)));
    }
    user.presses(".").sees("This is the last state");
}

#[test]
fn one_key_leads_to_the_write_that_does_the_damage() {
    let mut user = User::opens_example(135);
    user.sees("✓ clean").presses(">").misses("✓ clean").sees("New findings");
    let at_fault = user.moment().index;
    assert_snapshot!("timeline", user.screen());
    user.has_colour = false;
    user.presses("2").sees("~ was");
    assert!(user.marked(Modifier::REVERSED).len() >= 2);
    user.presses("4").sees("~new").presses(",").sees("No findings");
    assert_eq!(user.moment().index, at_fault - 1);
    user.enters(":", "write 0").presses("<").sees("No earlier write");
    user.enters(":", "write 999").sees("Name a write from 1 to 198");
}

#[test]
fn keys_that_come_faster_than_states_are_read_all_count() {
    let mut user = User::opens_example(0);
    assert_eq!(user.hurries("j j . j k 1 . .").waits().moment().index, 5);
    user.presses("6").enters("/", "rename").sees("after write 148 of 198");
}

#[test]
fn a_file_is_extracted_as_it_was_and_the_image_is_never_written() {
    let mut user = User::opens_example(0);
    let (image, files, out) = (user.image(), user.files(), user.path("out"));
    user.presses("G").enters(":", "/nettle2/heron4.log").sees("Not done").presses("Esc 6 g");
    user.enters(":", "/nettle2/heron4.log").enters("x", out.to_str().unwrap());
    let content = std::fs::read(out.join("heron4.log")).unwrap();
    assert!(files.contains(&("/nettle2/heron4.log".into(), content)));

    let copy = user.path("copy.img");
    user.presses("> u").sees("never changes").presses("r w").sees("to a copy?");
    user.enters("y", copy.to_str().unwrap());
    User::opens_bytes(&std::fs::read(copy).unwrap(), None).sees("✓ clean");
    assert!(user.image() == image);
}

#[test]
fn two_images_are_a_timeline_of_one_step() {
    let repaired = User::opens(FAT).presses("r w y").image();
    let mut user = User::opens_pair(&unpacked(FAT), repaired);
    user.sees("1 of 2 states damaged").sees("Findings that are gone").sees("chain-cross-linked");
    user.size = Size::new(110, 24);
    user.presses("4").sees("No findings").sees("new.img · fat16");
    user.presses(",").sees("chain-cross-linked").sees("card.img · fat16");
    user.presses("r w").sees("to a copy?");

    let mut user = User::opens_pair(&[0; 4096], unpacked(FAT));
    user.presses("1").sees("~added").presses(",").sees("✗ no volume");
}

#[test]
fn random_keys_on_a_timeline_at_any_size_neither_panic_nor_write() {
    use Command::{Confirm, Extract, Interrupt, Quit, SaveDoubtful};
    let bindings = BINDINGS
        .iter()
        .filter(|it| !matches!(it.command, Confirm | Extract | SaveDoubtful | Quit | Interrupt));
    let keys: Vec<&str> = bindings.filter_map(|binding| binding.keys.split(' ').next()).collect();
    let pairs = [(vec![], unpacked(FAT)), (unpacked(CROSS_LINKED), vec![7; 999])];
    let users = pairs.into_iter().map(|(old, new)| User::opens_pair(&old, new));
    for (seed, mut user) in (0..).zip(users.chain([User::opens_example(50)])) {
        let (mut random, image) = (fastrand::Rng::with_seed(seed), user.image());
        for _ in 0..300 {
            user.size = Size::new(random.u16(30..150), random.u16(8..40));
            user.presses(keys[random.usize(..keys.len())]);
            user.presses(["Esc", ".", ",", "6"][random.usize(..4)]);
        }
        assert!(user.image() == image);
    }
}
