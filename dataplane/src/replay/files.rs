//! Drains the workers' queues into a capture for each egress, in the order of the chunks.

use std::collections::hash_map::Entry;
use std::io;
use std::path::Path;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;
use tagline_compiler::Location;

use super::ReplayError;
use super::feed::Chunk;
use super::folder::{Folder, pipe_file, port_file};
use crate::capture::{Origin, Stamp, Writer};
use crate::{Datapath, Egress, EgressId, Outputs};

/// With this many bytes staged, a worker waits for its turn instead of running further ahead.
const MAX_STAGED: usize = 4 << 20;
/// How many bytes may wait in memory for one file, and for all of them.
const MAX_PENDING_EACH: usize = 128 << 10;
const MAX_PENDING: usize = 16 << 20;

/// A worker's outputs that are not yet in the files.
#[derive(Default)]
pub struct Staged {
    frames: Vec<(EgressId, Stamp, usize)>,
    bytes: Vec<u8>,
}

impl Staged {
    /// Adds some of a chunk's outputs, and calls `make_room` whenever it holds too many.
    pub fn add<E>(
        &mut self,
        chunk: &Chunk,
        outputs: &Outputs,
        mut make_room: impl FnMut(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        for (egress, queue) in outputs.queues() {
            for descriptor in queue {
                let (time, frame) = (chunk.times[descriptor.input()], outputs.frame(descriptor));
                let stamp = Stamp { time, original_length: descriptor.original_length() };
                self.frames.push((egress, stamp, frame.len()));
                self.bytes.extend_from_slice(frame);
                if self.bytes.len() + size_of_val(&self.frames[..]) >= MAX_STAGED {
                    make_room(self)?;
                }
            }
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.frames.clear();
        self.bytes.clear();
    }
}

pub struct Files<'a> {
    folder: Folder,
    datapath: &'a Datapath,
    /// Whether the frames on links are written, and not only counted.
    links: bool,
    state: Mutex<State>,
    turn_passed: Condvar,
}

#[derive(Default)]
struct State {
    /// The chunk whose outputs come next.
    turn: u64,
    writers: FxHashMap<EgressId, Writer>,
    pending: usize,
    /// A worker has failed and will report why. Its turn will never pass.
    is_abandoned: bool,
}

impl<'a> Files<'a> {
    pub fn new(folder: Folder, datapath: &'a Datapath, links: bool) -> Self {
        Self { folder, datapath, links, state: Mutex::default(), turn_passed: Condvar::new() }
    }

    /// Takes some of a chunk's outputs.
    pub fn stage(&self, chunk: &Chunk, outputs: &Outputs, staged: &mut Staged) -> Result<(), ReplayError> {
        staged.add(chunk, outputs, |staged| self.write_in_turn(chunk, staged).map(drop))
    }

    /// Writes the rest of a chunk's outputs, and lets the next chunk's follow.
    pub fn finish_chunk(&self, chunk: &Chunk, staged: &mut Staged) -> Result<(), ReplayError> {
        self.write_in_turn(chunk, staged)?.turn += 1;
        self.turn_passed.notify_all();
        Ok(())
    }

    /// Releases the workers that wait for a turn, and writes nothing more.
    pub fn abandon(&self) {
        self.state.lock().is_abandoned = true;
        self.turn_passed.notify_all();
    }

    /// Writes whatever is still in memory.
    pub fn flush(&self) -> Result<(), ReplayError> {
        self.state.lock().flush()
    }

    fn write_in_turn(
        &self,
        chunk: &Chunk,
        staged: &mut Staged,
    ) -> Result<MutexGuard<'_, State>, ReplayError> {
        let mut state = self.state.lock();
        self.turn_passed.wait_while(&mut state, |state| state.turn != chunk.number && !state.is_abandoned);
        let written = if state.is_abandoned { Ok(()) } else { self.write(&mut state, staged) };
        staged.clear();
        if written.is_err() {
            state.is_abandoned = true;
            self.turn_passed.notify_all();
        }
        written.map(|()| state)
    }

    fn write(&self, state: &mut State, staged: &Staged) -> Result<(), ReplayError> {
        let mut bytes = &staged.bytes[..];
        for queue in staged.frames.chunk_by(|one, next| one.0 == next.0) {
            if !self.links && matches!(self.datapath.egresses()[queue[0].0.index()], Egress::Link(_)) {
                bytes = &bytes[queue.iter().map(|&(_, _, length)| length).sum()..];
                continue;
            }
            let writer = match state.writers.entry(queue[0].0) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => entry.insert(self.create(queue[0].0)?),
            };
            state.pending -= writer.pending();
            for &(_, stamp, length) in queue {
                writer.push(stamp, &bytes[..length]);
                bytes = &bytes[length..];
            }
            if writer.pending() >= MAX_PENDING_EACH {
                flush(writer)?;
            }
            state.pending += writer.pending();
        }
        if state.pending >= MAX_PENDING { state.flush() } else { Ok(()) }
    }

    fn create(&self, egress: EgressId) -> Result<Writer, ReplayError> {
        let name = match &self.datapath.egresses()[egress.index()] {
            Egress::Port(Location { switch, port }) | Egress::Link(Location { switch, port }) => {
                let named = self.datapath.network().switch(*switch).map(|switch| switch.name.clone());
                port_file(&named.unwrap_or_else(|| switch.to_string()), port.0)
            }
            Egress::Pipe(name) => pipe_file(name),
        };
        let path = self.folder.path.join(name);
        Writer::create(path.clone(), Origin::Derived).map_err(|source| write_error(&path, source))
    }
}

impl State {
    fn flush(&mut self) -> Result<(), ReplayError> {
        self.pending = 0;
        self.writers.values_mut().try_for_each(flush)
    }
}

fn flush(writer: &mut Writer) -> Result<(), ReplayError> {
    writer.flush().map_err(|source| write_error(writer.path(), source))
}

fn write_error(path: &Path, source: io::Error) -> ReplayError {
    ReplayError::Write { path: path.into(), source }
}
