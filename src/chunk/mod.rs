//! The chunkers: a plain reference for each, and its vector forms behind one dispatch.
