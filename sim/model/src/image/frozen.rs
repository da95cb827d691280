//! An image of large files: their bytes are hashed once, shared, and kept out of memory.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::inode::{Change, Edit};
use super::{Choice, EffectKind, Image, Ino, Node, Pending};
use crate::data::{FileData, Store};

/// Written pages go to the store once they take up more memory than this.
pub(crate) const MAX_BYTES_IN_MEMORY: usize = 16 << 20;

impl Image {
    /// Gives a file that has never been written its durable bytes.
    pub fn load(&mut self, ino: Ino, data: &FileData) -> io::Result<()> {
        let file = self.file_mut(ino)?;
        if !file.changes.is_empty() {
            return Err(io::Error::other("a file is loaded after it has been changed"));
        }
        file.content = data.clone().into();
        Ok(())
    }

    /// Hashes what has been written since the last time, so that each crash state need not.
    pub fn freeze(&mut self, store: Option<&Arc<dyn Store>>) -> io::Result<()> {
        let mut in_memory = 0;
        for file in self.files_mut() {
            in_memory += file.content.freeze().map_or(0, FileData::bytes_in_memory);
        }
        let Some(store) = store.filter(|_| in_memory > MAX_BYTES_IN_MEMORY) else { return Ok(()) };
        for file in self.files_mut() {
            if file.content.freeze().is_some_and(|data| data.bytes_in_memory() > 0) {
                file.content = file.content.frozen().moved_to(store)?.into();
            }
        }
        Ok(())
    }

    /// Like [`crashed`](Self::crashed), but a file that loses nothing keeps its pages, and is not
    /// taken back and written again.
    pub fn crashed_in_part(&self, pending: &Pending, choice: &Choice) -> Self {
        let torn = choice.torn.map(|tear| tear.effect);
        let fates = pending.effects.iter().zip(pending.landed(choice)).enumerate();
        let harmed: BTreeSet<Ino> = fates
            .filter(|(index, (_, landed))| !landed || Some(*index) == torn)
            .filter(|(_, (effect, _))| !matches!(effect.kind, EffectKind::Name(_)))
            .map(|(_, (effect, _))| effect.ino)
            .collect();
        // Old bytes can show again behind a truncation, even one that lands.
        let is_plain =
            |change: &Change| change.is_sound() && matches!(change.edit, Edit::Write { .. });
        let mut image = self.clone();
        for (slot, ino) in image.slots.iter_mut().zip((0..).map(Ino)) {
            if let Node::File(file) = &mut slot.node
                && !harmed.contains(&ino)
                && file.medium.is_none()
                && file.changes.iter().all(is_plain)
            {
                file.changes.clear();
            }
        }
        image.lose_power(pending, choice);
        image
    }
}
