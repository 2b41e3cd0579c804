//! Titles in many files.

use super::theatre::{RATE, Theatre, add_segmented, is_refused, program};
use crate::media::RateIndex;
use crate::units::{Ino, Rate};
use crate::volume::status::Class;
use crate::volume::streams::{Evidence, Title};
use crate::volume::*;
use std::time::Duration;

const SEGMENT: Duration = Duration::from_secs(4);

fn fetch(theatre: &mut Theatre, ino: Ino) -> Result<()> {
    let (handle, size) =
        (theatre.open(ino, &program(80))?, theatre.pool.with(|engine| engine.files().stat(ino))?.size);
    theatre.read(handle, 0, size);
    theatre.close(handle);
    Ok(())
}

fn is_cached(theatre: &mut Theatre, ino: Ino) -> bool {
    theatre.pool.with(|engine| engine.files().buffers.bytes_of(ino) >= engine.files().stat(ino).unwrap().size)
}

fn rates(theatre: &mut Theatre) -> Vec<Rate> {
    theatre.status().streams.iter().filter(|it| it.pid == 80 && it.file == "show").map(|it| it.rate).collect()
}

#[test]
fn a_viewer_is_admitted_once_at_the_playlist_and_is_read_ahead_for() {
    let mut theatre = Theatre::new(1, Options::default());
    let [show, rival] =
        ["show", "rival"].map(|name| add_segmented(&mut theatre.pool, name, RATE, SEGMENT, 60));
    show[..6].iter().for_each(|&file| fetch(&mut theatre, file).unwrap());
    theatre.play(1.0);
    assert!(is_cached(&mut theatre, show[6]) && !is_cached(&mut theatre, show[30]));
    theatre.fill();
    for n in [6, 7, 40, 41, 10] {
        assert!(is_refused(fetch(&mut theatre, rival[0])) && is_refused(fetch(&mut theatre, rival[1])));
        fetch(&mut theatre, show[n]).unwrap();
        theatre.play(3.0);
        assert_eq!((rates(&mut theatre), theatre.count(Class::Postponed)), (vec![RATE], 0));
    }
    assert!(theatre.stalled().is_empty());
}

#[test]
fn small_files_beside_the_segments_do_not_wait_for_slack() {
    let mut theatre = Theatre::new(1, Options::default());
    let show = add_segmented(&mut theatre.pool, "show", RATE, SEGMENT, 5);
    let inits =
        ["a", "b"].map(|name| theatre.pool.add_title(name, RateIndex::constant(1 << 18, RATE)).unwrap());
    fetch(&mut theatre, inits[0]).unwrap();
    assert_eq!(theatre.status().counters.stream_reads, 0);
    [show[0], inits[1]].into_iter().for_each(|file| fetch(&mut theatre, file).unwrap());
    assert_eq!(theatre.status().counters.stream_reads, 1);
}

#[test]
fn a_look_at_a_playlist_leaves_nothing() {
    let mut theatre = Theatre::new(1, Options::default());
    let show = add_segmented(&mut theatre.pool, "show", RATE, SEGMENT, 5);
    fetch(&mut theatre, show[0]).unwrap();
    assert_eq!(theatre.count(Class::Lingering), 1);
    theatre.play(5.0);
    assert_eq!(theatre.pool.with(|engine| engine.files().streams.each().count()), 0);
}

#[test]
fn a_viewer_holds_a_place_for_the_fastest_rendition_and_one_for_the_sound() {
    let mut theatre = Theatre::new(1, Options::default());
    let (slow, sound) = (Rate(RATE.0 / 4), Rate(32_000));
    let [high, low, audio] = [("high", RATE), ("low", slow), ("audio", sound)]
        .map(|(name, rate)| add_segmented(&mut theatre.pool, name, rate, SEGMENT, 30));
    let master = theatre.title();
    theatre.pool.with(|engine| {
        let streams = engine.files().streams;
        let id = |files: &[Ino]| streams.titles.locate(files[1]).0;
        let tracks = vec![vec![id(&low), id(&high)], vec![id(&audio)]];
        streams.describe_playlist(
            master,
            Some(Title { name: "show".into(), tracks, evidence: Evidence::Master { live: false } }),
        );
    });
    fetch(&mut theatre, high[0]).unwrap();
    let load = theatre.status().load;
    for file in [low[0], low[1], low[2], low[3], low[4]] {
        fetch(&mut theatre, file).unwrap();
    }
    assert!(theatre.status().load > load * 0.8);
    theatre.fill();
    for file in [audio[0], audio[1], high[0], high[5], audio[2], low[6]] {
        fetch(&mut theatre, file).unwrap();
    }
    assert_eq!((rates(&mut theatre), theatre.count(Class::Postponed)), (vec![sound, slow], 0));
}

#[test]
fn the_cache_keeps_the_segments_that_a_follower_will_reach() {
    let mut theatre = Theatre::new(1, Options::default());
    let show = add_segmented(&mut theatre.pool, "show", RATE, SEGMENT, 60);
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 0, 1, 2].into_iter().for_each(|n| fetch(&mut theatre, show[n]).unwrap());
    // More than the cache holds, and read more recently.
    for _ in 0..3 {
        let other = theatre.title();
        let handle = theatre.open(other, &program(1)).unwrap();
        theatre.read(handle, 0, 180 * RATE.0);
        theatre.close(handle);
    }
    assert!(is_cached(&mut theatre, show[7]) && !is_cached(&mut theatre, show[2]));
}

#[test]
fn numbered_files_that_are_read_in_order_become_a_title() {
    let mut theatre = Theatre::new(1, Options::default());
    let index = RateIndex::constant(RATE.0 * 4, RATE);
    let files = Vec::from_iter(
        (8..30).map(|n| theatre.pool.add_title(&format!("clip{n}.ts"), index.clone()).unwrap()),
    );
    fetch(&mut theatre, files[0]).unwrap();
    assert!(theatre.status().streams.is_empty());
    fetch(&mut theatre, files[1]).unwrap();
    theatre.play(1.0);
    assert!(theatre.count(Class::Stream) == 1 && is_cached(&mut theatre, files[2]));
}

#[test]
fn the_next_song_is_only_read_ahead() {
    let mut theatre = Theatre::new(1, Options::default());
    let index = RateIndex::constant(RATE.0, Rate(32_000));
    let songs = [1, 2, 3, 4].map(|n| theatre.pool.add_title(&format!("0{n}.mp3"), index.clone()).unwrap());
    songs[..2].iter().for_each(|&song| fetch(&mut theatre, song).unwrap());
    theatre.play(1.0);
    assert!(is_cached(&mut theatre, songs[2]) && !is_cached(&mut theatre, songs[3]));
    assert!(theatre.status().streams.is_empty());
}

#[test]
fn segments_are_spread_evenly_in_whatever_order_they_are_written() {
    let mut theatre = Theatre::new(1, Options::default());
    let mut numbers = Vec::from_iter(0..30);
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    let mut disks = [0; 30];
    for n in numbers {
        let ino =
            theatre.pool.add_title(&format!("s{n}.m4s"), RateIndex::constant(RATE.0 * 2, RATE)).unwrap();
        disks[n] =
            theatre.pool.with(|engine| engine.report().describe(ino)).unwrap().blocks[0].copies[0].disk.0;
    }
    assert!(disks.chunks(3).all(|group| (0..3).all(|disk| group.contains(&disk))), "{disks:?}");
}
