//! Finds the hosts and links that are so alike that a drawing may show them as one stack.

use std::collections::HashMap;
use std::hash::Hash;

use super::layout::{Host, Layout, Link};

/// The hosts and links of each stack, with the stacks in the order of their first members.
///
/// The members of a stack come from one `count`, and their neighbours are in the same stacks. Splitting one stack can
/// tell its neighbours apart, so this goes on until none splits.
pub fn of(layout: &Layout) -> (Vec<Vec<&Host>>, Vec<Vec<&Link>>) {
    let Layout { hosts, links } = layout;
    let places = HashMap::<_, _>::from_iter(links.iter().map(|link| &link.name).zip(hosts.len()..));
    let mut neighbours = vec![Vec::new(); hosts.len() + links.len()];
    for (at, host) in hosts.iter().enumerate() {
        for link in host.interfaces.iter().map(|interface| places[&interface.link]) {
            neighbours[at].push(link);
            neighbours[link].push(at);
        }
    }
    let groups = hosts.iter().map(|host| (&host.group, None));
    let mut stacks =
        numbered(groups.chain(links.iter().map(|link| (&link.group, Some(link.impairment.to_string())))));
    loop {
        let finer = numbered(neighbours.iter().zip(&stacks).map(|(neighbours, own)| {
            let mut around = Vec::from_iter(neighbours.iter().map(|&at| stacks[at]));
            around.sort_unstable();
            (own, around)
        }));
        if finer == stacks {
            let (of_hosts, of_links) = stacks.split_at(hosts.len());
            return (gathered(hosts, of_hosts), gathered(links, of_links));
        }
        stacks = finer;
    }
}

/// Gives equal keys the same number, counting from 0 in the order in which they first come.
fn numbered<K: Eq + Hash>(keys: impl Iterator<Item = K>) -> Vec<usize> {
    let mut numbers = HashMap::new();
    Vec::from_iter(keys.map(|key| {
        let next = numbers.len();
        *numbers.entry(key).or_insert(next)
    }))
}

fn gathered<'a, T>(items: &'a [T], stacks: &[usize]) -> Vec<Vec<&'a T>> {
    let mut gathered = Vec::<Vec<&T>>::new();
    for (item, at) in items.iter().zip(numbered(stacks.iter())) {
        gathered.resize_with(gathered.len().max(at + 1), Vec::new);
        gathered[at].push(item);
    }
    gathered
}
