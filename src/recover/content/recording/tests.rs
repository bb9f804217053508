//! Files from real encoders are cut, and their new index is compared with the one that they had.

use super::aac_tables::CODEBOOKS;
use super::reference::top_boxes;
use super::*;
use crate::device::{Memory, Span};
use crate::progress::Progress;
use crate::recover::content::iso::tracks;
use crate::recover::content::tests::sample;
use crate::recover::content::{FileType, Verdict, validate};

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn position(bytes: &[u8], name: &[u8; 4]) -> usize {
    memchr::memmem::find(bytes, name).unwrap()
}

/// The first `len` bytes of `whole`, as a recorder leaves them.
fn cut(whole: &[u8], len: usize) -> Vec<u8> {
    let mut bytes = whole[..len].to_vec();
    let lengths = match &whole[8..12] {
        b"AVI " => vec![4, position(whole, b"movi") - 4],
        b"WAVE" => vec![4, position(whole, b"data") + 4],
        _ => vec![position(whole, b"mdat") - 4],
    };
    for at in lengths {
        bytes[at..at + 4].fill(0);
    }
    bytes
}

fn written(copy: &Rebuilt, recording: &[u8]) -> Vec<u8> {
    let body = &recording[copy.body.start as usize..copy.body.end() as usize];
    let mut bytes = [&copy.head, body, &copy.tail].concat();
    for (at, patch) in &copy.patches {
        bytes[*at as usize..][..patch.len()].copy_from_slice(patch);
    }
    bytes
}

fn playable(recording: &[u8], reference: &[u8]) -> Vec<u8> {
    let file = Memory(recording.to_vec());
    let movie = UnindexedMovie::read(&file).unwrap();
    let reference = Reference::read(&Memory(reference.to_vec())).unwrap();
    assert!(movie.fit(&reference).is_some());
    written(&movie.rebuild(&reference, &Progress::default()).unwrap(), recording)
}

fn verdict(bytes: &[u8]) -> Verdict {
    validate(FileType::of(bytes).unwrap(), &Memory(bytes.to_vec())).verdict
}

#[track_caller]
fn unfinished_len(bytes: &[u8]) -> usize {
    match verdict(bytes) {
        Verdict::Unfinished { len } => len as usize,
        other => panic!("{other:?}"),
    }
}

/// The samples of each track that end by `end`.
fn samples(movie: &[u8], end: usize) -> Vec<Vec<&[u8]>> {
    let file = Memory(movie.to_vec());
    let reader = &mut FileReader::new(&file);
    let index = top_boxes(reader).into_iter().find(|found| &found.name == b"moov").unwrap();
    let all = tracks::read(reader, index.body).unwrap();
    let of_track = |track: &tracks::Track| {
        let mut spans: Vec<Span> = Vec::new();
        let visited = track.visit_samples(reader, |_, sample| {
            spans.extend(Some(sample.span).filter(|span| span.end() <= end as u64));
            Ok(())
        });
        visited.unwrap();
        spans.iter().map(|span| &movie[span.start as usize..span.end() as usize]).collect()
    };
    all.iter().map(of_track).collect()
}

/// The words of the last table called `name`, after its count.
fn table(movie: &[u8], name: &[u8; 4]) -> Vec<u32> {
    let at = memchr::memmem::rfind(movie, name).unwrap();
    let len = u32::from_be_bytes(*movie[at - 4..].first_chunk().unwrap()) as usize;
    movie[at + 12..at - 4 + len]
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from_be_bytes(word))
        .collect()
}

fn data_end(movie: &[u8]) -> usize {
    memchr::memmem::rfind(movie, b"moov").unwrap() - 4
}

const TAKES: [(&str, &str); 2] = [("take-1.mp4", "take-2.mp4"), ("quiet-pcm.mov", "quiet-pcm.mov")];

#[test]
fn a_new_index_lists_each_picture_and_all_sound_before_the_cut() {
    for (name, reference) in TAKES {
        let whole = sample(name);
        for len in (data_end(&whole) / 4..data_end(&whole)).step_by(997).chain([data_end(&whole)]) {
            let copy = playable(&cut(&whole, len), &sample(reference));
            let (wanted, found) = (samples(&whole, len), samples(&copy, copy.len()));
            assert!(found[0] == wanted[0], "{name} cut to {len}: {} pictures", found[0].len());
            let (sound, all) = (found[1].concat(), samples(&whole, whole.len())[1].concat());
            assert!(sound.len() >= wanted[1].concat().len(), "{name} cut to {len}");
            // The first bytes of a picture's header cannot be told from PCM.
            assert!(all.starts_with(&sound[..sound.len() - 16]), "{name} cut to {len}");
            assert!(name.ends_with("mov") || found[1] == wanted[1], "{name} cut to {len}");
            assert!(
                matches!(verdict(&copy), Verdict::Whole { len, .. } if len == copy.len() as u64)
            );
        }
    }
}

#[test]
fn pictures_are_shown_in_the_order_that_their_encoder_gave_them() {
    let order = |movie: &[u8]| {
        let runs = table(movie, b"ctts");
        let delays = runs.chunks(2).flat_map(|run| vec![run[1]; run[0] as usize]);
        let mut times: Vec<_> = (0..).zip(delays).map(|(n, delay)| (512 * n + delay, n)).collect();
        times.sort_unstable();
        times.into_iter().map(|(_, stored)| stored).collect::<Vec<u32>>()
    };
    for (name, reference) in TAKES {
        let whole = sample(name);
        let copy = playable(&cut(&whole, data_end(&whole)), &sample(reference));
        assert!(!order(&whole).is_sorted());
        assert_eq!(order(&copy), order(&whole), "{name}");
        assert_eq!(table(&copy, b"stss"), table(&whole, b"stss"), "{name}");
    }
}

#[test]
fn a_video_ends_soon_after_its_cut_whatever_the_card_held_before() {
    for (name, _) in TAKES {
        let (whole, older) = (sample(name), sample("take-2.mp4"));
        for len in (8192..data_end(&whole)).step_by(2048) {
            for old in [noise(1, 100_000), older.clone()] {
                let end = unfinished_len(&[cut(&whole, len), old].concat());
                assert!((len..len + 5000).contains(&end), "{name} cut to {len} ends at {end}");
            }
            assert_eq!(unfinished_len(&[cut(&whole, len), vec![0; 100_000]].concat()), len);
        }
    }
}

/// One time in sixteen, the frame numbers of the older video count on by chance.
#[test]
fn the_middle_of_an_older_video_of_the_same_camera_is_seldom_taken_for_the_rest() {
    let (whole, older) = (sample("take-1.mp4"), sample("take-2.mp4"));
    let cuts = (8192..data_end(&whole)).step_by(512);
    let is_too_long = |&len: &usize| {
        let end = unfinished_len(&[&cut(&whole, len), &older[2000..data_end(&older)]].concat());
        assert!(end >= len, "cut to {len}, it ends at {end}");
        end > len + 5000
    };
    let too_long = cuts.clone().filter(is_too_long).count();
    assert!(5 * too_long <= cuts.count(), "{too_long}");
}

#[test]
fn damage_in_the_middle_costs_only_the_pictures_in_it() {
    let whole = sample("take-1.mp4");
    let mut recording = cut(&whole, data_end(&whole));
    recording[8192..10240].fill(0);
    let copy = playable(&recording, &sample("take-2.mp4"));
    let (all, found) =
        (samples(&whole, whole.len()).remove(0), samples(&copy, copy.len()).remove(0));
    let after = samples(&whole, 10240)[0].len() + 1;
    assert!(found.starts_with(&samples(&whole, 8192)[0]) && found.ends_with(&all[after..]));
}

#[test]
fn the_length_that_android_leaves_is_no_length() {
    let whole = sample("take-1.mp4");
    let mut recording = cut(&whole, 10240);
    recording[position(&whole, b"mdat") - 4..][..4].copy_from_slice(b"????");
    assert_eq!(unfinished_len(&recording), 10240);
}

#[test]
fn a_reference_with_another_codec_does_not_fit_and_a_whole_file_needs_none() {
    let file = Memory(cut(&sample("take-1.mp4"), 20480));
    let fit = |name| {
        UnindexedMovie::read(&file).unwrap().fit(&Reference::read(&Memory(sample(name))).unwrap())
    };
    assert_eq!(fit("quiet-pcm.mov"), None);
    assert_eq!(fit("take-2.mp4"), Some(ReferenceFit::BEST));
    assert!(fit("index-last.mp4") < fit("take-2.mp4"));
    assert!(Reference::read(&file).is_err());
    for name in
        ["take-1.mp4", "still.heic", "index-first.mov", "fragmented.mp4", "frames.avi", "tone.wav"]
    {
        let file = Memory(sample(name));
        assert!(UnindexedMovie::read(&file).is_none() && rebuild_riff(&file).is_none(), "{name}");
    }
}

#[test]
fn an_avi_gets_the_index_that_its_encoder_gave_it() {
    let whole = sample("frames.avi");
    let index = memchr::memmem::rfind(&whole, b"idx1").unwrap();
    let recording = cut(&whole, index);
    assert!(written(&rebuild_riff(&Memory(recording.clone())).unwrap(), &recording) == whole);

    // The last chunk is cut, and old data follows.
    let on_card = [&recording[..index - 100], &noise(2, 50_000)].concat();
    let len = unfinished_len(&on_card);
    assert!((index..index + 1024).contains(&len));
    let copy = written(&rebuild_riff(&Memory(on_card[..len].to_vec())).unwrap(), &on_card);
    let entries = &copy[memchr::memmem::rfind(&copy, b"idx1").unwrap() + 8..];
    assert!(entries == &whole[index + 8..whole.len() - 16]);
    assert!(matches!(verdict(&copy), Verdict::Whole { len, .. } if len == copy.len() as u64));
}

#[test]
fn a_wav_goes_on_through_silence_and_a_bang_and_ends_at_old_data() {
    let whole = sample("tone.wav");
    let recording = cut(&whole, whole.len());
    assert!(written(&rebuild_riff(&Memory(recording.clone())).unwrap(), &recording) == whole);

    let tone = whole[position(&whole, b"data") + 8..].repeat(80);
    let mut long = [&recording[..], &[0; 20_000], &tone, &noise(3, 9000), &tone].concat();
    long.truncate(long.len() / 512 * 512);
    let text = b"An old letter that was deleted. ".repeat(3000);
    for old in [noise(4, 100_000), vec![0; 9000], vec![0xFF; 9000], whole.clone(), text] {
        assert_eq!(unfinished_len(&[&long[..], &old].concat()), long.len());
    }
}

#[test]
fn each_aac_codebook_is_a_complete_code() {
    let sizes = [81, 81, 81, 81, 81, 81, 64, 64, 169, 169, 289, 121];
    for ((counts, digits), size) in CODEBOOKS.into_iter().zip(sizes) {
        let unused = counts.iter().fold(1, |unused, &count| 2 * unused - i32::from(count));
        assert_eq!((unused, counts.iter().map(|&count| usize::from(count)).sum()), (0, size));
        assert!(digits.is_empty() || digits.len() == size);
    }
}

#[test]
fn no_damage_makes_a_rebuild_panic() {
    let mut random = fastrand::Rng::with_seed(5);
    for name in ["take-1.mp4", "quiet-pcm.mov", "frames.avi", "tone.wav"] {
        let whole = sample(name);
        for round in 0..200 {
            let len = random.usize(600..whole.len());
            let is_cut = round % 2 == 0 && (len > 10_000 || !name.ends_with("avi"));
            let mut bytes = if is_cut { cut(&whole, len) } else { whole.clone() };
            for _ in 0..random.usize(1..12) {
                let distance = random.usize(..bytes.len()) >> random.u8(..8);
                let at = if random.bool() { distance } else { bytes.len() - 1 - distance };
                bytes[at] = [0, 1, 0x7F, 0xFF, random.u8(..)][random.usize(..5)];
            }
            crate::fuzzing::run("content", &bytes);
        }
    }
}
