// Fetches the page again every second, and changes only the nodes that differ. So the reader's
// scroll positions, focus and selection stay.
"use strict";
const PERIOD_MS = 1000;
const PATIENCE_MS = 8000;

function update(old, fresh) {
  if (old.nodeName !== fresh.nodeName) {
    old.replaceWith(fresh);
  } else if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
  } else if (!old.isEqualNode(fresh)) {
    for (const name of old.getAttributeNames()) {
      if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    const [olds, freshes] = [[...old.childNodes], [...fresh.childNodes]];
    freshes.forEach((child, i) => (olds[i] ? update(olds[i], child) : old.append(child)));
    olds.slice(freshes.length).forEach(child => child.remove());
  }
}

async function poll() {
  // A hidden tab asks for nothing, so the watcher stops asking the nodes.
  if (!document.hidden) {
    try {
      const response = await fetch(location.pathname, { signal: AbortSignal.timeout(PATIENCE_MS) });
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
      if (!response.ok || !fresh.getElementById("gone")) throw new Error("not the live page");
      for (const part of ["title", "style", "body"]) {
        update(document.querySelector(part), fresh.querySelector(part));
      }
    } catch {
      document.getElementById("gone").hidden = false;
      document.body.className = "outdated";
    }
  }
  setTimeout(poll, PERIOD_MS);
}

setTimeout(poll, PERIOD_MS);
