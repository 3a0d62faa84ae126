//! What each op does to the metadata.

use super::{Error, Group, Metadata, Name, Op, OpList, OpProblem, Partition, Placement};

type Result<T> = std::result::Result<T, OpProblem>;

impl Metadata {
    /// The metadata after every op. [`Metadata::check`] says whether it may be written.
    pub fn edited(&self, ops: &OpList, placement: Placement) -> std::result::Result<Self, Error> {
        let mut edited = self.clone();
        for line in &ops.lines {
            let applied = edited.apply(&line.op, placement);
            applied.map_err(|problem| line.error(problem))?;
        }
        Ok(edited)
    }

    pub(super) fn apply(&mut self, op: &Op, placement: Placement) -> Result<()> {
        match op {
            Op::Add { name, group } => self.add(name, group)?,
            Op::Remove { name } => self.partitions.retain(|kept| kept.name != *name),
            Op::Move { name, group } => {
                let index = self.partition_index(name)?;
                self.group_index(group)?;
                self.partitions[index].group = group.clone();
            }
            Op::Resize { name, size } => {
                self.resize(self.partition_index(name)?, *size, placement)?;
            }
            Op::AddGroup { group, limit } => self.add_group(group, *limit)?,
            Op::ResizeGroup { group, limit } => {
                let index = self.group_index(group)?;
                if group.is_default_group() && self.groups[index].limit != *limit {
                    return Err(OpProblem::DefaultGroup);
                }
                self.groups[index].limit = *limit;
            }
            Op::RemoveGroup { group } => self.remove_group(group)?,
            Op::RemoveAllGroups => {
                self.partitions.retain(|kept| kept.group.is_default_group());
                self.groups.retain(|kept| kept.name.is_default_group());
            }
        }
        Ok(())
    }

    pub(super) fn partition_index(&self, name: &Name) -> Result<usize> {
        let index = self.partitions.iter().position(|it| it.name == *name);
        index.ok_or_else(|| OpProblem::NoPartition(name.clone()))
    }

    fn group_index(&self, name: &Name) -> Result<usize> {
        let index = self.groups.iter().position(|group| group.name == *name);
        index.ok_or_else(|| OpProblem::NoGroup(name.clone()))
    }

    fn add(&mut self, name: &Name, group: &Name) -> Result<()> {
        if self.partition(name).is_some() {
            return Err(OpProblem::PartitionExists(name.clone()));
        }
        self.group_index(group)?;
        let partition = Partition::new(storable(name)?, group.clone());
        self.partitions.push(partition);
        Ok(())
    }

    fn add_group(&mut self, name: &Name, limit: u64) -> Result<()> {
        if self.group(name).is_some() {
            return Err(OpProblem::GroupExists(name.clone()));
        }
        let name = storable(name)?;
        self.groups.push(Group { name, limit });
        Ok(())
    }

    fn remove_group(&mut self, name: &Name) -> Result<()> {
        if let Some(member) = self.members(name).next() {
            let (group, partition) = (name.clone(), member.name.clone());
            return Err(OpProblem::GroupInUse { group, partition });
        }
        if !name.is_default_group() {
            self.groups.retain(|kept| kept.name != *name);
        }
        Ok(())
    }
}

fn storable(name: &Name) -> Result<Name> {
    if !name.can_be_stored() {
        return Err(OpProblem::BadName(name.clone()));
    }
    Ok(name.clone())
}
