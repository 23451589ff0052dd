// The only ways in which text reaches the document. None of them parses markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Leaves unchanged text alone, so that it can be selected and a screen reader does not repeat it.
export function write(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function badge(target, level, text) {
  target.dataset.level = level;
  write(target, text);
}

// For the page's own sentences, with `commands` in backticks.
export function sentence(target, text) {
  if (target.textContent === text.replaceAll("`", "")) return;
  target.replaceChildren(...text.split("`").map((part, index) => (index % 2 ? element("code", "", part) : part)));
}

// Gives `parent` a child for each item. Children are reused, so that focus and clicks survive ten frames a second.
export function repeat(parent, items, make, fill) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(make(parent.children.length));
  items.forEach((item, index) => fill(parent.children[index], item, index));
}

// Covers a panel with the reason why it has nothing to show; with no reason, uncovers it.
export function cover(target, reason) {
  if (reason) target.dataset.empty = reason;
  else delete target.dataset.empty;
}
