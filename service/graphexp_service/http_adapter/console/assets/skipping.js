// However much comes before a list, its next and previous pages follow the skip link for Tab.

for (const [rel, name] of Object.entries({ prev: "Previous page", next: "Next page" })) {
  const link = document.querySelector(`main a[rel=${rel}]`);
  if (link) document.querySelector(".skip").after(html("a", { class: "skip", href: link.href }, name));
}
