//! A reservation belongs to a viewing, whatever handles it takes.

use super::theatre::{RATE, READ, Theatre, is_refused, program};
use crate::media::RateIndex;
use crate::units::{Ino, MIB, Rate};
use crate::volume::status::Class;
use crate::volume::*;
use std::time::Duration;

fn theatre() -> Theatre {
    Theatre::new(1, Options::default())
}

fn named(name: &str) -> Opener {
    Opener { viewer: Some(name.as_bytes().into()), ..program(80) }
}

/// One request for these seconds of the title.
fn fetch(theatre: &mut Theatre, ino: Ino, opener: &Opener, seconds: std::ops::Range<u64>) {
    let handle = theatre.open(ino, opener).unwrap();
    theatre.read(handle, seconds.start * RATE.0, (seconds.end - seconds.start) * RATE.0);
    theatre.close(handle);
}

#[test]
fn a_place_lasts_while_the_viewer_has_something_to_play() {
    let mut theatre = theatre();
    let (open, closed) = (theatre.title(), theatre.title());
    let handle = theatre.open(open, &program(1)).unwrap();
    theatre.read(handle, 0, 60 * RATE.0);
    fetch(&mut theatre, closed, &program(2), 0..60);
    theatre.play(55.0);
    assert_eq!((theatre.count(Class::Stream), theatre.count(Class::Lingering)), (1, 1));
    theatre.play(12.0);
    assert_eq!((theatre.count(Class::Idle), theatre.status().load), (1, 0.0));
    assert_eq!(theatre.pool.with(|engine| engine.next_timer()), crate::units::Time::NEVER);
}

#[test]
fn a_viewer_who_paused_is_never_refused_and_teaches_admission_to_keep_a_place() {
    let mut theatre = theatre();
    let ino = theatre.title();
    fetch(&mut theatre, ino, &program(80), 0..12);
    theatre.play(120.0);
    assert_eq!(theatre.status().load, 0.0);
    theatre.fill();
    fetch(&mut theatre, ino, &program(80), 12..24);
    assert_eq!((theatre.count(Class::Lingering), theatre.count(Class::Postponed)), (1, 0));
    (0..theatre.clients.len()).for_each(|client| theatre.leave(client));
    theatre.play(60.0);
    let expecting = theatre.room();
    theatre.play(1800.0);
    assert!(expecting < theatre.room());
}

#[test]
fn a_player_that_has_exited_leaves_nothing() {
    let mut theatre = Theatre::new(1, Options { process_exists: |_| false, ..Options::default() });
    let ino = theatre.title();
    fetch(&mut theatre, ino, &program(1), 0..60);
    theatre.play(7.0);
    assert!(theatre.status().streams.is_empty());
    theatre.fill();
    assert!(is_refused(theatre.open(ino, &Opener { thread: 2, ..program(1) })));
}

#[test]
fn a_thumbnail_leaves_nothing() {
    let mut theatre = theatre();
    let ino = theatre.title();
    fetch(&mut theatre, ino, &program(1), 300..302);
    theatre.play(7.0);
    assert!(theatre.status().streams.is_empty());
    theatre.fill();
    assert!(is_refused(theatre.open(ino, &program(1))));
}

#[test]
fn a_scanner_of_tags_leaves_nothing() {
    let mut theatre = theatre();
    let song = theatre.pool.add_title("song", RateIndex::constant(4 * MIB, Rate(16_000))).unwrap();
    let handle = theatre.open(song, &program(1)).unwrap();
    theatre.read(handle, 0, MIB / 2);
    theatre.close(handle);
    theatre.play(7.0);
    assert_eq!(theatre.pool.with(|engine| engine.files().streams.each().count()), 0);
}

#[test]
fn a_paused_viewer_outlasts_a_thumbnail_of_its_title_but_not_its_own_process() {
    let mut theatre = Theatre::new(1, Options { process_exists: |pid| pid == 80, ..Options::default() });
    let (ino, quit) = (theatre.title(), theatre.title());
    fetch(&mut theatre, ino, &program(80), 100..112);
    let handle = theatre.open(quit, &program(2)).unwrap();
    theatre.read(handle, 100 * RATE.0, 12 * RATE.0);
    theatre.play(60.0);
    theatre.close(handle);
    fetch(&mut theatre, ino, &program(1), 300..302);
    theatre.play(10.0);
    theatre.fill();
    assert!(is_refused(theatre.open(quit, &program(3))));
    fetch(&mut theatre, ino, &program(80), 112..114);
}

#[test]
fn a_reader_far_beyond_any_buffer_is_a_copy_until_it_falls_back() {
    let mut theatre = theatre();
    let ino = theatre.title();
    let handle = theatre.open(ino, &program(1)).unwrap();
    theatre.read(handle, 0, 190 * RATE.0);
    assert_eq!(theatre.count(Class::Stream), 1);
    theatre.read(handle, 190 * RATE.0, 70 * RATE.0);
    assert_eq!((theatre.count(Class::Background), theatre.status().load), (1, 0.0));
    theatre.play(230.0);
    theatre.read(handle, 260 * RATE.0, MIB);
    assert_eq!(theatre.count(Class::Stream), 1);
    theatre.read(handle, 261 * RATE.0, 250 * RATE.0);
    theatre.close(handle);
    assert_eq!(theatre.pool.with(|engine| engine.files().streams.each().count()), 0);
}

#[test]
fn a_seek_may_come_before_the_old_connection_is_closed() {
    let mut theatre = theatre();
    let (ino, server) = (theatre.title(), program(80));
    let old = theatre.open(ino, &server).unwrap();
    theatre.read(old, 0, 20 * RATE.0);
    theatre.fill();
    assert!(is_refused(theatre.open(ino, &Opener { thread: 81, ..server.clone() })));
    let new = theatre.open(ino, &server).unwrap();
    assert!(is_refused(theatre.open(ino, &server)));
    theatre.read(new, 300 * RATE.0, RATE.0);
    theatre.close(old);
    theatre.read(new, 301 * RATE.0, 4 * RATE.0);
    let status = theatre.status();
    let classes = Vec::from_iter(
        status.streams.iter().filter(|it| it.pid == 80 && it.file == "/title1").map(|it| it.class),
    );
    assert_eq!((classes, theatre.stalled()), (vec![Class::Stream], vec![]));
}

#[test]
fn a_stranger_on_a_resting_viewer_s_place_gives_it_back() {
    let mut theatre = theatre();
    let (ino, server) = (theatre.title(), program(80));
    fetch(&mut theatre, ino, &server, 0..100);
    theatre.fill();
    let stranger = theatre.open(ino, &server).unwrap();
    theatre.read(stranger, 400 * RATE.0, RATE.0);
    theatre.play(2.0);
    fetch(&mut theatre, ino, &server, 100..102);
    assert_eq!((theatre.count(Class::Lingering), theatre.count(Class::Postponed)), (1, 1));
}

#[test]
fn names_tell_the_viewers_of_one_title_apart() {
    let mut theatre = theatre();
    let ino = theatre.title();
    fetch(&mut theatre, ino, &named("den\n"), 400..500);
    theatre.fill();
    assert!(is_refused(theatre.open(ino, &named("kitchen"))));
    fetch(&mut theatre, ino, &named("den\n"), 200..204);
    let viewers = Vec::from_iter(theatre.status().streams.into_iter().filter_map(|stream| stream.viewer));
    assert_eq!(viewers, [crate::text::printable("den\n")]);
}

#[test]
fn a_refusal_waits_only_for_a_handle_that_is_being_closed() {
    let mut theatre = theatre();
    let (probed, ino) = (theatre.title(), theatre.title());
    let probe = theatre.open(probed, &program(1)).unwrap();
    theatre.fill();
    let asked = theatre.pool.now();
    assert!(is_refused(theatre.open(ino, &program(2))) && theatre.pool.now() == asked);
    let (sender, opened) = std::sync::mpsc::channel();
    theatre.pool.with(|engine| {
        engine.files().expect_release(probe);
        engine.files().open(ino, READ, &program(1), Box::new(move |outcome| sender.send(outcome).unwrap()))
    });
    theatre.pool.run_until(asked + Duration::from_millis(10));
    assert!(opened.try_recv().is_err());
    theatre.close(probe);
    opened.try_recv().unwrap().unwrap();
}

#[test]
fn readers_that_go_out_of_order_have_nothing_read_twice() {
    let two_tracks = (0..600).flat_map(|n| [n << 15, (n << 15) + 8 * MIB]).map(|at| (at, 1 << 15));
    let mut shuffled = Vec::from_iter((0..200).map(|n| (n * MIB, 1 << 20)));
    shuffled.chunks_mut(8).for_each(|group| fastrand::Rng::with_seed(group[0].0).shuffle(group));
    for reads in [Vec::from_iter(two_tracks), shuffled] {
        let mut theatre = theatre();
        let ino = theatre.title();
        let handle = theatre.open(ino, &program(1)).unwrap();
        for &(at, len) in &reads {
            theatre.pool.wait(|engine, reply| engine.files().read(handle, at, len, reply)).unwrap();
            theatre.pool.run_until(theatre.pool.now() + Duration::from_millis(3));
        }
        theatre.play(2.0);
        let read: u64 = theatre.status().disks.iter().map(|disk| disk.read_bytes).sum();
        let cached = theatre.pool.with(|engine| engine.files().buffers.bytes_of(ino));
        assert!(read <= cached + 4 * MIB, "{read} for {cached}");
    }
}
