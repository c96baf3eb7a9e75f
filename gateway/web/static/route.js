// The page's address: "#/dispatch?find=UA9" is a view and its parameters.

export function route() {
  const [, name, query] = location.hash.match(/^#\/([^?]*)\??(.*)/) ?? [];
  return { name: name || "now", params: Object.fromEntries(new URLSearchParams(query)) };
}

/** Parameters without a value are left out. */
export function withQuery(path, params = {}) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value || value === 0)).toString();
  return query ? `${path}?${query}` : path;
}

export const href = (name, params) => withQuery(`#/${name}`, params);

/** The present address with some parameters changed. */
export const here = (changes) => href(route().name, { ...route().params, ...changes });
