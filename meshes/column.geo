// A column of soil, 0.08 m wide and 0.4 m high, in two layers. Lengths in m.
// To write column.msh: gmsh -2 column.geo
DefineConstant[size = 0.005];

heights[] = {0, 0.32, 0.4};
For i In {0:2}
  Point(1 + i) = {0, heights[i], 0, size};
  Point(4 + i) = {0.08, heights[i], 0, size};
  Line(1 + i) = {1 + i, 4 + i};
EndFor
For i In {1:2}
  Line(10 + i) = {i, i + 1};
  Line(20 + i) = {i + 3, i + 4};
  Curve Loop(i) = {i, 20 + i, -(i + 1), -(10 + i)};
  Plane Surface(i) = {i};
EndFor

Physical Surface("subsoil", 1) = {1};
Physical Surface("topsoil", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Curve("sides", 5) = {11, 12, 21, 22};
