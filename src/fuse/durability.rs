//! `-o sync` and `-o dirsync`. The kernel follows a write with an `fsync` by itself, but leaves every other
//! change to the filesystem.

use crate::units::Ino;
use crate::volume::{Engine, Error, Reply, Volume};
use std::sync::Arc;

/// What must be durable before a change is answered.
#[derive(Clone, Copy)]
pub enum Wait {
    Nothing,
    Names,
    File(Ino),
}

/// Passes the outcome of a change on to `answer`, once that is durable. If it cannot be made so, `undo` takes
/// back the references that the kernel would have got.
pub fn when_durable<T: Send + 'static>(
    volume: &Arc<Volume>, wait: Wait, outcome: Result<T, Error>, undo: fn(&mut Engine, T),
    answer: impl FnOnce(Result<T, Error>) + Send + 'static,
) {
    let value = match outcome {
        Ok(value) if !matches!(wait, Wait::Nothing) => value,
        outcome => return answer(outcome),
    };
    let later = volume.clone();
    let reply: Reply<()> = Box::new(move |synced| match synced {
        Ok(()) => answer(Ok(value)),
        Err(error) => {
            later.with(|engine| undo(engine, value));
            answer(Err(error));
        }
    });
    volume.with(|engine| match wait {
        Wait::File(ino) => engine.files().fsync(ino, reply),
        _ => engine.files().sync_metadata(reply),
    });
}

pub fn nothing_to_undo<T>(_: &mut Engine, _: T) {}
