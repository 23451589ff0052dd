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

// Fills a list of figures. Each has a name, a value, a note, and perhaps a level that colours the value.
export function showFigures(list, figures) {
  repeat(
    list,
    figures,
    () => element("div", "", element("dt"), element("dd", "value"), element("dd", "note")),
    (cell, [name, value, note, level]) => {
      [name, value, note].forEach((text, index) => write(cell.children[index], text || ""));
      if (level) cell.dataset.level = level;
      else delete cell.dataset.level;
    },
  );
}

// A row of buttons of which one is pressed. Each option is [value, label].
export function showChoices(group, options, chosen, choose) {
  repeat(
    group,
    options,
    () => element("button"),
    (button, [value, label]) => {
      write(button, label);
      button.ariaPressed = value === chosen;
      button.onclick = () => choose(value);
    },
  );
}

// A menu of `names` for each of `picks`. There are no menus when every name is shown already.
export function showPickers(group, names, picks, title, choose) {
  group.onchange = () => choose([...group.children].map((picker) => picker.selectedIndex));
  repeat(
    group,
    names.length > picks.length ? picks : [],
    (index) => Object.assign(element("select"), { ariaLabel: `${title} ${index + 1}` }),
    (picker, pick) => {
      repeat(picker, names, () => new Option(), write);
      if (picker.selectedIndex !== pick && picker !== document.activeElement) picker.selectedIndex = pick;
    },
  );
}

// The address of a stream's page or, with an alarm's id, of that alarm's review.
export function linkTo(stream, alarm) {
  return `#${new URLSearchParams(alarm === undefined ? { stream } : { stream, alarm })}`;
}

// Whether the reader is pointing into `list`. If its rows moved then, a click could land on the wrong one.
export function isHeld(list) {
  return list.matches(matchMedia("(hover: hover)").matches ? ":hover, :has(:focus-visible)" : ":has(:focus-visible)");
}
