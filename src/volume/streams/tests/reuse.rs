//! When the kernel may answer a stream's reads.

use super::theatre::{RATE, READ, Theatre, program};
use crate::media::RateIndex;
use crate::units::Ino;
use crate::volume::status::Class;
use crate::volume::*;

const SIZE: u64 = RATE.0 * 100;

fn open(theatre: &mut Theatre, ino: Ino, name: &str) -> Opened {
    let opener = Opener { program: name.into(), ..program(1) };
    theatre.pool.wait(|engine, reply| engine.files().open(ino, READ, &opener, reply)).unwrap()
}

/// A film that `encoder` has just read flat out.
fn skimmed() -> (Theatre, Ino) {
    let mut theatre = Theatre::new(1, Options::default());
    let ino = theatre.pool.add_title("film", RateIndex::constant(SIZE, RATE)).unwrap();
    let first = open(&mut theatre, ino, "encoder");
    assert_eq!(first.reuse, Reuse::Never);
    theatre.read(first.handle, 0, SIZE);
    theatre.close(first.handle);
    (theatre, ino)
}

#[test]
fn a_viewer_of_a_cached_film_stays_in_sight() {
    let (mut theatre, ino) = skimmed();
    assert_eq!(open(&mut theatre, ino, "player").reuse, Reuse::Emptied);
    assert_eq!(open(&mut theatre, ino, "encoder").reuse, Reuse::Never);
    theatre.play(35.0);
    assert_eq!(theatre.count(Class::Stream), 0);
}

#[test]
fn a_second_pass_stays_in_sight_too() {
    let (mut theatre, ino) = skimmed();
    assert_eq!(open(&mut theatre, ino, "encoder").reuse, Reuse::Emptied);
}
