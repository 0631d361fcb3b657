//! Vectors that waste little memory.

/// Makes space for one more item. Doubling, as `Vec` does, would leave up to half the memory idle.
pub fn reserve_one<T>(items: &mut Vec<T>) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len() / 8 + 1);
    }
}

/// Gives back spare space, once there is too much for `reserve_one` to ask for it again at once.
pub fn trim<T>(items: &mut Vec<T>) {
    if items.capacity() > items.len() + items.len() / 4 {
        items.shrink_to_fit();
    }
}
