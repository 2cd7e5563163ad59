# Numbers, or lists that are used in pairs: each synthetic row takes one (shrink, spread).
_target_: bclightning.generators.Borrowed
shrink: [0.5, 1.0, 0.0] # the part of a rare row's own deviation that is kept
spread: [0.87, 0.7, 1.0] # the part of a majority row's deviation that is added
